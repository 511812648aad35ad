import { once } from 'node:events'
import { connect as dial } from 'node:net'
import type { ConnectionOptions, NatsConnection, Subscription } from '@nats-io/transport-node'
import type { Log } from '../report/logger.js'
import { after, atMost, backoff, noop, type Timer } from '../util/time.js'
import { attempt } from '../wire/error.js'
import type { Broker, BrokerListener } from './broker.js'

const MIN_RETRY = 50
const MAX_RETRY = 500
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
 * Keeps a connection to NATS, subscribed to some subjects. The client's own reconnection is off: it gives up, cannot be
 * stopped before its first success, and drops publishes silently.
 */
export class NatsKeeper implements Broker {
  /** Undefined while NATS is away. */
  connection: NatsConnection | undefined
  readonly #options: ConnectionOptions
  readonly #closing = new AbortController()
  /** The other servers of a NATS cluster, as the last connection named them. */
  #learnt: string[] = []
  #retry: Timer | undefined
  /** The subjects that were added, each with its subscription on the present connection. */
  readonly #added = new Map<string, Subscription | undefined>()

  constructor(
    options: ConnectionOptions,
    readonly subjects: string[],
    readonly listener: BrokerListener,
    readonly log: Log,
  ) {
    this.#options = { timeout: CONNECT_TIMEOUT, ...options, reconnect: false, waitOnFirstConnect: false, noEcho: true }
  }

  /** Connects, and again after every loss. Resolves when the first attempt is over, whatever its outcome. */
  async connect(failures = 0): Promise<void> {
    const { signal } = this.#closing
    let cause: unknown
    for (const server of this.#servers()) {
      try {
        const connection = await this.#open(server)
        return signal.aborted ? await connection.close() : this.#adopt(connection)
      } catch (error) {
        if (signal.aborted) return
        cause ??= error
      }
    }
    this.log(failures ? 'debug' : 'error', 'Cannot reach NATS, and will go on trying', cause)
    this.#connectLater(failures + 1)
  }

  subscribe(subject: string): () => void {
    this.#added.set(subject, this.connection && this.#listen(this.connection, subject))
    return () => {
      attempt(() => this.#added.get(subject)?.unsubscribe())
      this.#added.delete(subject)
    }
  }

  async close(): Promise<void> {
    const { connection } = this
    this.#closing.abort()
    this.connection = undefined
    clearTimeout(this.#retry)
    if (!connection) return
    await atMost(MAX_RETRY, connection.flush())
    await atMost(MAX_RETRY, connection.close())
  }

  /** Those that were given come first, starting at any of them so that routers spread out. */
  #servers(): Set<string> {
    const given = [this.#options.servers ?? []].flat()
    const start = this.#options.noRandomize ? 0 : Math.floor(Math.random() * given.length)
    return new Set([...given.slice(start), ...given, ...this.#learnt])
  }

  async #open(server: string): Promise<NatsConnection> {
    const { connect } = await import('@nats-io/transport-node')
    const tls = await probe(server, this.#options, this.#closing.signal)
    const connection = await connect({ ...this.#options, tls, servers: server })
    void this.#follow(connection)
    for (const subject of this.subjects) this.#listen(connection, subject)
    await atMost(CONNECT_TIMEOUT, connection.flush())
    return connection
  }

  #listen(connection: NatsConnection, subject: string): Subscription | undefined {
    if (connection.isClosed()) return undefined
    return connection.subscribe(subject, {
      callback: (error, message) => void (error || this.listener.message(message.subject, message.data)),
    })
  }

  #adopt(connection: NatsConnection): void {
    this.connection = connection
    for (const subject of this.#added.keys()) this.#added.set(subject, this.#listen(connection, subject))
    this.listener.up()
    void connection.closed().then((error) => {
      if (this.#closing.signal.aborted) return
      this.connection = undefined
      this.log('warning', 'Lost the connection to NATS', error ?? undefined)
      this.listener.down()
      this.#connectLater(0)
    })
  }

  async #follow(connection: NatsConnection): Promise<void> {
    let refusals = 0
    const learn = (): void => {
      if (!this.#options.ignoreClusterUpdates) this.#learnt = connection.info?.connect_urls ?? this.#learnt
    }
    learn()
    for await (const status of connection.status()) {
      if (status.type === 'update') learn()
      // A publish that is not permitted shows nowhere else.
      if (status.type === 'error') this.log(refusals++ ? 'debug' : 'error', 'NATS refused', status.error)
      // The client would first wait to flush, for ever if the socket is full.
      if (status.type === 'staleConnection') void connection.close()
    }
  }

  #connectLater(failures: number): void {
    this.#retry = after(backoff(failures, MIN_RETRY, MAX_RETRY), () => void this.connect(failures))
  }
}
