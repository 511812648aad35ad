import type { Link, LinkFault, LinkReceiver } from '../link/link.js'
import { toBytes } from '../util/bytes.js'
import { soon } from '../util/time.js'
import { errorFromFields, type KiteError, toReason } from '../wire/error.js'
import { circuitFrame, HEADER, Op } from '../wire/frames.js'
import { tooMany } from '../wire/limits.js'
import { pack, unpack } from '../wire/packed.js'
import type { Batching, Trunk, TrunkListener } from './trunk.js'

/**
 * A frame of 512 bytes or more is sent at once. That is about a full batch of small calls, and delaying it would stall
 * the pipeline.
 */
export const KITE_BATCHING: Batching = { schedule: soon, alone: 512 }

export const closeFrame = (circuit: number, error?: KiteError): Uint8Array =>
  circuitFrame(Op.close, circuit, error ? pack(toReason(error)) : undefined)

/** A link to another kite, carried on a trunk. */
export class Circuit implements Link {
  /** What the far side of the trunk said when the circuit opened: from a router, who is at the other end. */
  stamp: unknown
  /** Called when the stamp is replaced. */
  onStamp: (() => void) | undefined
  receiver: LinkReceiver | undefined
  paused = false
  /** Whether `send` has returned false since the last `drain`. */
  waiting = false

  constructor(
    readonly name: string,
    readonly id: number,
    readonly circuits: Circuits,
  ) {}

  start(receiver: LinkReceiver): void {
    this.receiver = receiver
  }

  send(message: Uint8Array | string): boolean {
    const { table, trunk } = this.circuits
    const room = table.get(this.id) === this && trunk.forward(circuitFrame(Op.data, this.id, toBytes(message)))
    this.waiting = !room || this.paused
    return !this.waiting
  }

  close(_fault?: LinkFault): void {
    if (this.circuits.remove(this)) this.circuits.trunk.forward(closeFrame(this.id))
  }

  wake(): void {
    if (!this.waiting || this.paused || this.circuits.trunk.state === 'closed') return
    this.waiting = false
    this.receiver?.drain()
  }
}

interface CircuitsOptions {
  /** The name of each circuit, as a link. */
  name: string
  /** The two ends of a trunk number their circuits apart: one takes 1 for the odd numbers, the other 2. */
  firstId: number
  limit: number
  /** Must start or close the circuit before it returns. */
  incoming(circuit: Circuit): void
}

/** The circuits that end at this kite on one trunk. They all close with it. */
export class Circuits implements TrunkListener {
  readonly table = new Map<number, Circuit>()
  readonly #options: CircuitsOptions
  #nextId: number

  constructor(
    readonly trunk: Trunk,
    options: CircuitsOptions,
  ) {
    this.#options = options
    this.#nextId = options.firstId
    trunk.listener = this
  }

  /** The circuit can be written to at once. A refusal arrives as its closing. */
  open(request: unknown): Circuit {
    const { name, limit } = this.#options
    if (this.trunk.state === 'closed') throw new Error('the link is down')
    if (this.table.size >= limit) throw tooMany('circuits', limit)
    const circuit = new Circuit(name, this.#nextId, this)
    do this.#nextId = (this.#nextId + 2) >>> 0
    while (this.table.has(this.#nextId))
    this.table.set(circuit.id, circuit)
    this.trunk.forward(circuitFrame(Op.open, circuit.id, pack(request)))
    return circuit
  }

  get size(): number {
    return this.table.size
  }

  remove(circuit: Circuit, error?: Error): boolean {
    if (this.table.get(circuit.id) !== circuit) return false
    this.table.delete(circuit.id)
    soon(() => circuit.receiver?.close(error))
    return true
  }

  frame(op: number, id: number, frame: Uint8Array): void {
    const circuit = this.table.get(id)
    if (!circuit) {
      if (op === Op.open) this.#accept(id, unpack(frame, HEADER))
    } else if (op === Op.data) circuit.receiver?.message(frame.subarray(HEADER))
    else if (op === Op.opened) {
      circuit.stamp = unpack(frame, HEADER)
      circuit.onStamp?.()
    } else if (op === Op.close)
      this.remove(circuit, frame.length > HEADER ? errorFromFields(unpack(frame, HEADER)) : undefined)
    else {
      circuit.paused = op === Op.pause
      circuit.wake()
    }
  }

  drain(): void {
    for (const circuit of this.table.values()) circuit.wake()
  }

  close(): void {
    const error = new Error(`the ${this.#options.name} link closed`)
    for (const circuit of this.table.values()) this.remove(circuit, error)
  }

  #accept(id: number, stamp: unknown): void {
    const { name, limit, incoming } = this.#options
    if (this.table.size >= limit) {
      this.trunk.forward(closeFrame(id, tooMany('circuits', limit)))
      return
    }
    const circuit = new Circuit(name, id, this)
    circuit.stamp = stamp
    this.table.set(id, circuit)
    incoming(circuit)
  }
}
