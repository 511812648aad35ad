import { once } from 'node:events'
import { connect as dial } from 'node:net'
import type { ConnectionOptions, NatsConnection } from '@nats-io/transport-node'
import { after, noop } from '../util/time.js'

const CONNECT_TIMEOUT = 2000

/**
 * The client never closes a socket whose server does not answer in time, so it is given only servers that just have.
 * Gives the TLS options for this one, if it offers TLS. Left alone, the client checks an IP address as `localhost`.
 */
async function probe(
  server: string,
  { timeout, tls }: ConnectionOptions,
  stop: AbortSignal,
): Promise<ConnectionOptions['tls']> {
  const { hostname, port } = new URL(`nats://${server}`)
  const host = hostname.replace(/^\[|\]$/g, '')
  const socket = dial({ host, port: Number(port || 4222) }).on('error', noop)
  const giveUp = (why: string): unknown => socket.destroy(new Error(`${server} ${why}`))
  const timer = after(Number(timeout), () => giveUp(`did not answer within ${timeout} ms`))
  socket.on('end', () => giveUp('closed the connection'))
  const [info] = await once(socket, tls?.handshakeFirst ? 'connect' : 'data', { signal: stop }).finally(() => {
    clearTimeout(timer)
    socket.destroy()
  })
  const secure = tls || (tls !== null && /"tls_(required|available)":\s*true/.test(String(info)))
  return secure ? ({ host, ...tls } as typeof tls) : tls
}

/**
 * Connects to the first server that answers, or throws the first error. Those that were given come first, starting at
 * any of them so that routers spread out, and then those that were learnt from NATS.
 */
export async function connectToAny(
  given: ConnectionOptions,
  learnt: readonly string[],
  stop: AbortSignal,
): Promise<NatsConnection> {
  const { connect } = await import('@nats-io/transport-node')
  const options = { timeout: CONNECT_TIMEOUT, ...given, reconnect: false, waitOnFirstConnect: false, noEcho: true }
  const servers = [options.servers ?? []].flat()
  const start = options.noRandomize ? 0 : Math.floor(Math.random() * servers.length)
  let cause: unknown
  for (const server of new Set([
    ...servers.slice(start),
    ...servers,
    ...(options.ignoreClusterUpdates ? [] : learnt),
  ])) {
    stop.throwIfAborted()
    try {
      return await connect({ ...options, tls: await probe(server, options, stop), servers: server })
    } catch (error) {
      cause ??= error
    }
  }
  throw cause
}
