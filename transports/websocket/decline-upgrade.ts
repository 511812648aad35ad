import * as http from 'node:http'
import type { Duplex } from 'node:stream'

/** What an HTTP server does with each new socket. Unlike its event, it does not tell the application of the socket again. */
const { _connectionListener: readRequests } = http as { _connectionListener?(socket: Duplex): void }

/**
 * Serves a request that offers another protocol, such as `h2c`, as the ordinary one that it also is (RFC 9110, 7.8).
 * Node has let go of the socket by now, so it is handed back, with the request in front and the offer left out.
 */
export function declineUpgrade(server: http.Server, request: http.IncomingMessage, socket: Duplex, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request
  const headers = rawHeaders.map((name, at) =>
    at % 2 || /^upgrade$/i.test(name) ? '' : `${name}:${rawHeaders[at + 1]}\r\n`,
  )
  socket.unshift(
    Buffer.concat([Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headers.join('')}\r\n`, 'latin1'), head]),
  )
  if (readRequests) readRequests.call(server, socket)
  else server.emit('setSecureContext' in server ? 'secureConnection' : 'connection', socket)
}
