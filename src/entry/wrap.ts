import { type MessagePortLike, messagePortLink } from '../../transports/message-port.js'
import { checkIsObject, notATransport } from '../../transports/refusals.js'
import { dataChannelLink, type SimplePeer, simplePeerLink } from '../../transports/webrtc/channel.js'
import { StandardWebSocketLink } from '../../transports/websocket/standard.js'
import type { Link } from '../link/link.js'

export const has = (value: object, ...methods: string[]): boolean =>
  methods.every((name) => typeof (value as Record<string, unknown>)[name] === 'function')

/** What has `postMessage`, and yet is no link between two ends. A foreign window lets little else be read than `window`. */
function notAPort(given: object): string | undefined {
  if ((given as Window).window === given) return 'A window'
  if ('scriptURL' in given || 'frameType' in given) return 'A service worker, or its client,'
  return given.constructor?.name === 'BroadcastChannel' ? 'A BroadcastChannel' : undefined
}

/** Makes a link of a connection of the web platform. Kinds are told by their shape, so that look-alikes work too. */
export function wrapStandard(transport: object): Link {
  checkIsObject(transport)
  const what = notAPort(transport)
  if (what)
    throw new TypeError(
      `${what} is no transport. Make a MessageChannel, post one of its ports to the other end, and pass each kite its port`,
    )
  if (has(transport, 'start', 'send', 'close')) return transport as Link
  if (has(transport, 'postMessage')) return messagePortLink(transport as MessagePortLike)
  if (has(transport, 'signal', 'send')) return simplePeerLink(transport as SimplePeer)
  if ('ordered' in transport && has(transport, 'send')) return dataChannelLink(transport as RTCDataChannel)
  if (has(transport, 'send', 'addEventListener') && 'readyState' in transport)
    return new StandardWebSocketLink(transport as WebSocket)
  throw notATransport(transport)
}
