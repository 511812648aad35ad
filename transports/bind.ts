import type { AddressInfo, ListenOptions, Server, Socket } from 'node:net'
import { noop } from '../src/util/time.js'

/** Node's default of 511 drops connections when thousands of kites return to a restarted router. */
const BACKLOG = 8192

/** Resolves once the server listens. An error after that, such as a failed accept, must not end the process. */
export function bind(server: Server, options: ListenOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    server.once('error', reject).on('error', noop)
    server.listen({ backlog: BACKLOG, ...options }, resolve)
  })
}

/** Returns what destroys the server's sockets. Those still in their TLS handshake are known to nothing else. */
export function trackSockets(server: Server): () => void {
  const sockets = new Set<Socket>()
  server.on('connection', (socket) => sockets.add(socket.once('close', () => sockets.delete(socket))))
  return () => {
    for (const socket of sockets) socket.destroy()
  }
}

/** The host of a URL as `net` wants it, without the brackets around an IPv6 address. */
export const hostOf = (url: URL): string => url.hostname.replace(/^\[|\]$/g, '')

/** The address at which a bound server can be dialled from this machine. */
export function boundUrl(scheme: string, server: Server, named?: string): string {
  const { address, port } = server.address() as AddressInfo
  const host = address === '0.0.0.0' || address === '::' ? '127.0.0.1' : (named ?? address)
  return `${scheme}://${host.includes(':') ? `[${host}]` : host}:${port}`
}
