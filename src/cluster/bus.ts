import { HIGH_WATER } from '../link/link.js'
import type { Log } from '../report/logger.js'
import { concat, randomHex, readUint32 } from '../util/bytes.js'
import { noop } from '../util/time.js'
import { frame, HEADER } from '../wire/frames.js'
import type { Broker, BrokerConnection, MakeBroker } from './broker.js'

/** `frames` are circuit frames, and `talk` is what routers say to each other. */
export type Kind = 'frames' | 'talk'

export interface BusListener {
  message(from: string, kind: Kind, bytes: Uint8Array): void
  up(): void
  down(): void
  drain(): void
}

/** The address of every router at once. */
export const ALL = 'all'

/** The start of every subject of a mesh. */
export const subjectPrefix = (mesh: string): string => `kitemesh.${Buffer.from(mesh, 'utf16le').toString('hex')}`

/** The largest message that is put together from pieces. */
const MAX_MESSAGE = 32 * 1024 * 1024

/**
 * Messages between the routers of one mesh, over core NATS, which may lose them. A subject is
 * `kitemesh.<mesh>.<to>.<from>.<kind>`, and holds only hex digits and fixed words.
 */
export class Bus {
  readonly id = randomHex(16)
  readonly #prefix: string
  readonly #pieces = new Map<string, { number: number; size: number; parts: Uint8Array[] }>()
  readonly #nats: Broker
  #splitMessages = 0
  /** Bytes that the server has not confirmed. The client would buffer them without limit. */
  #unconfirmed = 0
  #confirming = false

  constructor(
    mesh: string,
    broker: MakeBroker,
    readonly listener: BusListener,
    readonly log: Log,
  ) {
    this.#prefix = subjectPrefix(mesh)
    const subjects = [ALL, this.id].map((to) => `${this.#prefix}.${to}.*.*`)
    const down = (): void => {
      this.#pieces.clear()
      this.#unconfirmed = 0
      this.#confirming = false
      listener.down()
    }
    const message = (subject: string, data: Uint8Array): void => this.#receive(subject, data)

    this.#nats = broker(subjects, { message, up: () => listener.up(), down }, log)
  }

  get isUp(): boolean {
    return !!this.#nats.connection
  }

  /** Whether NATS refuses anything. */
  get degraded(): boolean {
    return !!this.#nats.refused?.size
  }

  /** Resolves when the first attempt is over, whatever its outcome. */
  connect(): Promise<void> {
    return this.#nats.connect()
  }

  /** Returns false when NATS is behind, or away. */
  send(to: string, kind: Kind, bytes: Uint8Array): boolean {
    const connection = this.#nats.connection
    if (!connection || connection.isClosed()) return false
    const subject = `${this.#prefix}.${to}.${this.id}.${kind}`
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

  close(): Promise<void> {
    return this.#nats.close()
  }

  #confirm(connection: BrokerConnection): void {
    const sent = this.#unconfirmed
    if (this.#confirming || sent < HIGH_WATER) return
    this.#confirming = true
    connection
      .flush()
      .catch(noop)
      .then(() => {
        if (this.#nats.connection !== connection) return
        this.#confirming = false
        this.#unconfirmed -= sent
        this.#confirm(connection)
        if (this.#unconfirmed < 4 * HIGH_WATER) this.listener.drain()
      })
  }

  #receive(subject: string, data: Uint8Array): void {
    const [, from, kind, piece] = /\.([\da-f]{32})\.(frames|talk)(-piece)?$/.exec(subject) ?? []
    // A router hears itself while it moves between servers. An empty message tests a permission.
    if (from === this.id || !data.length) return
    try {
      const whole = from && (piece ? this.#assemble(from, data) : data)
      if (whole && this.#nats.connection) this.listener.message(from, kind as Kind, whole)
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
