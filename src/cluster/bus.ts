import type { ConnectionOptions, NatsConnection } from '@nats-io/transport-node'
import { concat, readUint32 } from '../link/bytes.js'
import { HIGH_WATER } from '../link/link.js'
import { after, atMost, backoff, noop, type Timer } from '../link/time.js'
import type { Log } from '../peer/logger.js'
import { randomId } from '../wire/description.js'
import { frame, HEADER } from '../wire/frames.js'

/** `frames` are circuit frames, and `talk` is what routers say to each other. */
export type Topic = 'frames' | 'talk'

export interface BusListener {
  message(from: string, topic: Topic, bytes: Uint8Array): void
  up(): void
  down(): void
  drain(): void
}

/** The address of every router at once. */
export const ALL = 'all'

const MIN_RETRY = 50
const MAX_RETRY = 500
const CONNECT_TIMEOUT = 2000
/** The largest message that is put together from pieces. */
const MAX_MESSAGE = 32 * 1024 * 1024

/**
 * Messages between the routers of one mesh, over core NATS, which may lose them. A subject is
 * `kitemesh.<mesh>.<to>.<from>.<topic>`, and holds only hex digits and fixed words.
 */
export class Bus {
  readonly id = randomId().replaceAll('-', '')
  readonly #prefix: string
  readonly #pieces = new Map<string, { number: number; size: number; parts: Uint8Array[] }>()
  #connection: NatsConnection | undefined
  #retry: Timer | undefined
  #closed = false
  #splitMessages = 0
  /** Bytes that the server has not confirmed. The client would buffer them without limit. */
  #unconfirmed = 0
  #confirming = false

  constructor(
    mesh: string,
    readonly options: ConnectionOptions,
    readonly listener: BusListener,
    readonly log: Log,
  ) {
    this.#prefix = `kitemesh.${Buffer.from(mesh, 'utf16le').toString('hex')}`
  }

  get isUp(): boolean {
    return !!this.#connection
  }

  /** Connects, and again after every loss. Resolves when the first attempt is over, whatever its outcome. */
  async connect(failures = 0): Promise<void> {
    const again = (count: number): void => {
      if (!this.#closed) this.#retry = after(backoff(count, MIN_RETRY, MAX_RETRY), () => void this.connect(count))
    }
    let connection: NatsConnection | undefined
    try {
      const { connect } = await import('@nats-io/transport-node')
      // Its own reconnection gives up, cannot be stopped before the first success, and drops publishes silently.
      connection = await connect({
        timeout: CONNECT_TIMEOUT,
        ...this.options,
        reconnect: false,
        waitOnFirstConnect: false,
        noEcho: true,
      })
      for (const to of [ALL, this.id])
        connection.subscribe(`${this.#prefix}.${to}.*.*`, {
          callback: (error, message) =>
            error
              ? this.log('error', 'NATS refused a subscription', error)
              : this.#receive(message.subject, message.data),
        })
      await atMost(CONNECT_TIMEOUT, connection.flush())
      if (this.#closed) return await connection.close()
    } catch (error) {
      this.log(failures ? 'debug' : 'error', 'Cannot reach NATS, and will go on trying', error)
      void connection?.close()
      return again(failures + 1)
    }
    this.#connection = connection
    this.#unconfirmed = 0
    this.#confirming = false
    this.listener.up()
    void connection.closed().then((error) => {
      if (this.#closed) return
      this.#connection = undefined
      this.#pieces.clear()
      this.log('warning', 'Lost the connection to NATS', error ?? undefined)
      this.listener.down()
      again(0)
    })
  }

  /** Returns false when NATS is behind, or away. */
  send(to: string, topic: Topic, bytes: Uint8Array): boolean {
    const connection = this.#connection
    if (!connection || connection.isClosed()) return false
    const subject = `${this.#prefix}.${to}.${this.id}.${topic}`
    const room = connection.info?.max_payload ?? HIGH_WATER
    if (bytes.length <= room) connection.publish(subject, bytes)
    else {
      const [number, size] = [++this.#splitMessages, room - HEADER]
      for (let at = 0; at < bytes.length; at += size)
        connection.publish(
          `${subject}-piece`,
          frame(Number(at + size >= bytes.length), number, at, bytes.subarray(at, at + size)),
        )
    }
    this.#unconfirmed += bytes.length
    this.#confirm(connection)
    return this.#unconfirmed < 4 * HIGH_WATER
  }

  forget(router: string): void {
    this.#pieces.delete(router)
  }

  async close(): Promise<void> {
    const connection = this.#connection
    this.#closed = true
    this.#connection = undefined
    clearTimeout(this.#retry)
    if (!connection) return
    await atMost(MAX_RETRY, connection.flush())
    await atMost(MAX_RETRY, connection.close())
  }

  #confirm(connection: NatsConnection): void {
    const sent = this.#unconfirmed
    if (this.#confirming || sent < HIGH_WATER) return
    this.#confirming = true
    connection
      .flush()
      .catch(noop)
      .then(() => {
        if (this.#connection !== connection) return
        this.#confirming = false
        this.#unconfirmed -= sent
        this.#confirm(connection)
        if (this.#unconfirmed < 4 * HIGH_WATER) this.listener.drain()
      })
  }

  #receive(subject: string, data: Uint8Array): void {
    const [, from, topic, piece] = /\.([\da-f]{32})\.(frames|talk)(-piece)?$/.exec(subject) ?? []
    try {
      const whole = from && (piece ? this.#assemble(from, data) : data)
      if (whole && this.#connection) this.listener.message(from, topic as Topic, whole)
    } catch (error) {
      this.log('warning', 'Ignored a message from NATS', error)
    }
  }

  /** A piece says whether it is the last, which message it is of, and where in it it goes. One gap loses the message. */
  #assemble(from: string, piece: Uint8Array): Uint8Array | undefined {
    const [number, at] = [readUint32(piece, 1), readUint32(piece, 5)]
    const message = at === 0 ? { number, size: 0, parts: [] } : this.#pieces.get(from)
    this.#pieces.delete(from)
    if (message?.number !== number || message.size !== at || at > MAX_MESSAGE) return undefined
    message.parts.push(piece.subarray(HEADER))
    message.size += piece.length - HEADER
    if (piece[0]) return concat(message.parts, message.size)
    this.#pieces.set(from, message)
    return undefined
  }
}
