import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

export interface Balancer {
  readonly url: string
  /** From now on passes nothing of the oldest open connections, not even their closing. Returns how many it found. */
  swallow(count: number): number
  close(): void
}

/** A TCP balancer on loopback that takes its ports in turn. It knows nothing of health, and passes over only a closed port. */
export async function balancer(ports: number[]): Promise<Balancer> {
  const sockets = new Set<Socket>()
  /** The upstream socket of each client whose bytes are passed on. */
  const passing = new Map<Socket, Socket>()
  let turn = 0
  const pass = (client: Socket, index: number, left: number): void => {
    const upstream = connect({ host: '127.0.0.1', port: ports[index % ports.length] as number, noDelay: true })
    const refused = (): unknown => (left ? pass(client, index + 1, left - 1) : client.destroy())
    upstream.once('error', refused).once('connect', () => {
      upstream.off('error', refused).on('error', () => passing.has(client) && client.destroy())
      if (client.destroyed) return void upstream.destroy()
      passing.set(client, upstream)
      client.on('close', () => passing.delete(client) && upstream.end())
      client.pipe(upstream).pipe(client)
    })
  }
  const server = createServer({ noDelay: true }, (client) => {
    sockets.add(client.on('error', () => {}).on('close', () => sockets.delete(client)))
    pass(client, turn++, ports.length - 1)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  return {
    url: `ws://127.0.0.1:${(server.address() as AddressInfo).port}`,
    swallow(count) {
      const oldest = [...passing]
        .filter((ends) => ends.every(({ readyState }) => readyState === 'open'))
        .slice(0, count)
      for (const [client, upstream] of oldest) {
        passing.delete(client)
        sockets.add(upstream)
        // Unread, a socket does not answer the other end's closing either.
        for (const socket of [client, upstream]) socket.unpipe().pause()
      }
      return oldest.length
    },
    close() {
      server.close()
      for (const socket of sockets) socket.destroy()
    },
  }
}
