import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

/** A TCP balancer on loopback that takes its ports in turn. It knows nothing of health, and passes over only a closed port. */
export async function balancer(ports: number[]): Promise<{ url: string; close(): void }> {
  const sockets = new Set<Socket>()
  let turn = 0
  const pass = (client: Socket, index: number, left: number): void => {
    const upstream = connect({ host: '127.0.0.1', port: ports[index % ports.length] as number, noDelay: true })
    const refused = (): unknown => (left ? pass(client, index + 1, left - 1) : client.destroy())
    upstream.once('error', refused).once('connect', () => {
      upstream.off('error', refused).on('error', () => client.destroy())
      if (client.destroyed) upstream.destroy()
      client.on('close', () => upstream.end())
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
    close() {
      server.close()
      for (const socket of sockets) socket.destroy()
    },
  }
}
