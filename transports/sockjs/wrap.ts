import type { Link } from '../../src/link/link.js'
import { alreadyClosed } from '../closing.js'
import { checkIsObject } from '../refusals.js'
import { StandardWebSocketLink } from '../websocket/standard.js'
import { TextOnlyLink } from './text-only.js'

/** A connection of the `sockjs` server package. */
interface ServerConnection {
  readyState: number
  remoteAddress: string
  on(event: string, handler: (message: unknown) => void): void
  write(text: unknown): void
  close(): void
}

/** Both packages pass on any JSON value as a message. Empty text is malformed in every dialect, and ends the link. */
const textOf = (message: unknown): string => (typeof message === 'string' ? message : '')

function clientSocketLink(socket: WebSocket): Link {
  // Its events are plain objects, and this listener comes before the link's.
  socket.addEventListener('message', (event) => Object.assign(event, { data: textOf(event.data) }))
  return new StandardWebSocketLink(socket)
}

function serverConnectionLink(connection: ServerConnection): Link {
  if (connection.readyState > 1) throw alreadyClosed('SockJS connection')
  return {
    name: 'sockjs',
    start(receiver) {
      connection.on('data', (message) => receiver.message(textOf(message)))
      connection.on('close', () => queueMicrotask(() => receiver.close()))
    },
    // The package does not say when it is full. A native session's window still bounds what waits in it.
    send(text) {
      connection.write(text)
      return true
    },
    close: () => connection.close(),
  }
}

/** Makes a link of a socket of the `sockjs-client` or `sockjs` package. Gives nothing for anything else. */
export function wrapSockJs(transport: object): Link | undefined {
  checkIsObject(transport)
  // A cross-origin window throws on the `in` checks below.
  if ((transport as Window).window === transport) return undefined
  if ('_transportsWhitelist' in transport) return new TextOnlyLink(clientSocketLink(transport as unknown as WebSocket))
  if (!('_session' in transport && 'prefix' in transport)) return undefined
  const connection = transport as unknown as ServerConnection
  return new TextOnlyLink(serverConnectionLink(connection), connection.remoteAddress)
}
