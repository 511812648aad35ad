// A request may offer another protocol, as `curl --http2` offers `h2c`. It is also an ordinary request (RFC 9110, 7.8),
// but Node stops treating it as one as soon as anything listens for upgrades.

import { createServer, type IncomingMessage, type Server } from 'node:http'
import type { Duplex } from 'node:stream'

type Choosing = Server & { shouldUpgradeCallback?(request: IncomingMessage): boolean }

/** Has Node serve these offers as ordinary requests. Node 20 does not ask, and raises `upgrade`: see `handBack`. */
export function declineUpgrades(server: Choosing, declines: (request: IncomingMessage) => boolean): void {
  const { shouldUpgradeCallback: earlier } = server
  if (earlier) server.shouldUpgradeCallback = (request) => !declines(request) && earlier.call(server, request)
}

/** Gives a socket that `upgrade` took back to its server, with the request in front and the offer left out. */
export function handBack(server: Server, request: IncomingMessage, socket: Duplex, head: Buffer): void {
  const { method, url, httpVersion, rawHeaders } = request
  const headers = rawHeaders.map((name, at) =>
    at % 2 || /^upgrade$/i.test(name) ? '' : `${name}:${rawHeaders[at + 1]}\r\n`,
  )
  socket.unshift(
    Buffer.concat([Buffer.from(`${method} ${url} HTTP/${httpVersion}\r\n${headers.join('')}\r\n`, 'latin1'), head]),
  )
  // Raising `connection` would tell the application of the socket again. A new server has only Node's own listener.
  for (const readRequests of createServer().listeners('connection')) readRequests.call(server, socket)
}
