import { messagePortLink, type Port } from '../../transports/message-port.js'
import { dataChannelLink, type SimplePeer, simplePeerLink } from '../../transports/webrtc/channel.js'
import { StandardWebSocketLink } from '../../transports/websocket/standard.js'
import type { Link } from '../link/link.js'

export const has = (value: object, ...methods: string[]): boolean =>
  methods.every((name) => typeof (value as Record<string, unknown>)[name] === 'function')

/** Makes a link of a connection of the web platform. Kinds are told by their shape, so that look-alikes work too. */
export function wrapStandard(transport: object): Link {
  if (has(transport, 'start', 'send', 'close')) return transport as Link
  if (has(transport, 'postMessage')) return messagePortLink(transport as Port)
  if (has(transport, 'signal', 'send')) return simplePeerLink(transport as SimplePeer)
  if ('ordered' in transport) return dataChannelLink(transport as RTCDataChannel)
  if (has(transport, 'send', 'addEventListener')) return new StandardWebSocketLink(transport as WebSocket)
  throw new TypeError('A transport is a socket, stream, port, worker, data channel or Link')
}
