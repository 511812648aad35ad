import { once } from 'node:events'
import type { IncomingMessage } from 'node:http'
import type { AddressInfo } from 'node:net'
import { WebSocket, WebSocketServer } from 'ws'

export async function listen(accept: (socket: WebSocket, request: IncomingMessage) => void): Promise<string> {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 }).on('connection', accept)
  await once(server, 'listening')
  return `ws://127.0.0.1:${(server.address() as AddressInfo).port}`
}

/** `wire` runs before the socket opens, so that it misses no message. */
export async function dial<Wired>(url: string, wire: (socket: WebSocket) => Wired): Promise<{ wired: Wired }> {
  const socket = new WebSocket(url)
  const wired = wire(socket)
  await once(socket, 'open')
  return { wired }
}
