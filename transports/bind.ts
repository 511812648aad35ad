import type { AddressInfo, ListenOptions, Server, Socket } from 'node:net'
import type { Entrance } from '../src/link/site.js'
import { noop } from '../src/link/time.js'

/** Node's default of 511 drops connections when thousands of kites return to a restarted router. */
const BACKLOG = 8192

/** Resolves once the server listens. An error after that, such as a failed accept, must not end the process. */
export function bind(server: Server, options: ListenOptions): Promise<void> {
  return new Promise((resolve, reject) => {
    server.once('error', reject).on('error', noop)
    server.listen({ backlog: BACKLOG, ...options }, resolve)
  })
}

/** Has a server's sockets wait at the entrance while that is crowded. To be called once all its listeners are there. */
export function queueAtEntrance(server: Server & { pauseOnConnect?: boolean }, entrance: Entrance | undefined): void {
  if (!entrance) return
  const listeners = server.listeners('connection')
  const serve = (socket: Socket): void => {
    // A TLS server would pause the socket that it lays over this one.
    server.pauseOnConnect = false
    for (const listener of listeners) listener.call(server, socket)
    server.pauseOnConnect = entrance.crowded
  }
  server.removeAllListeners('connection').on('connection', (socket) => {
    entrance.knock()
    // Where the runtime has started to read all the same, the socket cannot wait.
    if (!server.pauseOnConnect || !socket.isPaused()) return serve(socket)
    entrance.join({
      peerAddress: socket.remoteAddress,
      admit() {
        serve(socket)
        socket.resume()
      },
      turnAway: () => socket.destroy(),
    })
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
