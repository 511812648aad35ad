import type { Link } from '../../src/link/link.js'
import { alreadyClosed } from '../closing.js'
import { PacedLink } from '../paced.js'

/**
 * A data channel closes without a word on a message over 256 KiB, and past 16 MiB buffered it throws or drops
 * messages. Not every implementation reports a low buffer either. So it gets small chunks and a window of our own.
 */
const PACE = {
  name: 'webrtc',
  chunk: 16 * 1024,
  window: 128 * 1024,
  slack: { share: 0.2, ms: 15, most: 8 * 1024 * 1024 },
  // A channel under load can stand still for several seconds, and then go on.
  grace: 10_000,
}

type Reliability = Partial<Pick<RTCDataChannel, 'ordered' | 'maxRetransmits' | 'maxPacketLifeTime'>>

/** Where a browser says null for no limit, wrtc says this. */
const NO_LIMIT = 65_535

function checkReliable({ ordered, maxRetransmits, maxPacketLifeTime }: Reliability = {}): void {
  if (ordered === false || Math.min(maxRetransmits ?? NO_LIMIT, maxPacketLifeTime ?? NO_LIMIT) < NO_LIMIT)
    throw new TypeError('A data channel must be ordered and reliable')
}

/** What we use of a simple-peer. */
export interface SimplePeer {
  readonly connected: boolean
  readonly destroyed: boolean
  readonly channelConfig?: Reliability
  on<Value>(event: string, handler: (value: Value) => void): unknown
  signal(data: unknown): void
  send(bytes: Uint8Array): void
  destroy(): void
}

export function simplePeerLink(peer: SimplePeer): Link {
  if (peer.destroyed) throw alreadyClosed('simple-peer')
  checkReliable(peer.channelConfig)
  return new PacedLink({
    ...PACE,
    listen(received, opened, closed) {
      // Its Buffer is a polyfill in a browser.
      peer.on('data', (data: Uint8Array) => received(new Uint8Array(data)))
      peer.on('connect', opened)
      peer.on('error', closed)
      peer.on('close', () => closed())
      return peer.connected
    },
    post: (bytes) => peer.send(bytes),
    close: () => peer.destroy(),
  })
}

export function dataChannelLink(channel: RTCDataChannel): Link {
  if (channel.readyState.startsWith('clos')) throw alreadyClosed('RTCDataChannel')
  checkReliable(channel)
  return new PacedLink({
    ...PACE,
    listen(received, opened, closed) {
      channel.binaryType = 'arraybuffer'
      channel.addEventListener('message', ({ data }) => typeof data !== 'string' && received(new Uint8Array(data)))
      channel.addEventListener('open', opened)
      channel.addEventListener('close', () => closed())
      return channel.readyState === 'open'
    },
    post: (bytes) => channel.send(bytes),
    close: () => channel.close(),
  })
}
