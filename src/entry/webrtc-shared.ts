import { type SimplePeer, simplePeerLink } from '../../transports/webrtc/channel.js'
import type { Upgrade } from '../kite/options.js'
import { upgradeWith } from '../upgrade/upgrader.js'

/** The options of `webrtc()`. */
export interface WebRtcOptions {
  /** STUN and TURN servers. Default: none, which reaches only kites on the same network. */
  iceServers?: readonly { urls: string | string[]; username?: string; credential?: string }[]
  /** Milliseconds that ICE may take before the attempt is given up and tried again later. Default 10,000. */
  connectTimeout?: number
  /** Another implementation: an object with `RTCPeerConnection`, `RTCSessionDescription` and `RTCIceCandidate`. It runs in this process. */
  wrtc?: object
}

/** @internal */
export function webrtcWith(
  makePeer: (settings: object, unref: boolean) => SimplePeer,
  options: WebRtcOptions,
): Upgrade {
  const { iceServers = [], connectTimeout = 10_000, wrtc } = options
  if (!Array.isArray(iceServers) || !iceServers.every((server) => server?.urls))
    throw new TypeError("iceServers must be a list such as [{ urls: 'stun:stun.example.com' }]")
  if (!(connectTimeout > 0)) throw new TypeError('connectTimeout must be a number of milliseconds, above 0')
  return upgradeWith(
    'webrtc',
    ({ initiator, unref }, signal, connected) => {
      // simple-peer names public STUN servers unless it is given a list, and its ICE timer would delay exit by 5 s.
      const settings = { initiator, wrtc, config: { iceServers }, iceCompleteTimeout: 200 }
      const peer = makePeer(settings, unref)
      peer.on('signal', signal)
      peer.on('connect', connected)
      return {
        link: simplePeerLink(peer),
        // simple-peer would also obey requests to renegotiate and to add media.
        signal({ type, sdp, candidate }: Record<string, unknown>) {
          if (!peer.destroyed && (sdp || candidate)) peer.signal({ type, sdp, candidate })
        },
      }
    },
    connectTimeout,
  )
}
