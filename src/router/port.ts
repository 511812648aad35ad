import { MAX_LINK_MESSAGE } from '../link/link.js'
import { closeFrame } from '../session/circuits.js'
import type { Trunk, TrunkListener } from '../session/trunk.js'
import { writeUint32 } from '../util/bytes.js'
import { inSlices } from '../util/time.js'
import { errorFromFields, type KiteError, malformed, refusal, toReason } from '../wire/error.js'
import { circuitFrame, HEADER, Op } from '../wire/frames.js'
import { overLimit } from '../wire/limits.js'
import { unpack } from '../wire/packed.js'

/** One half of a circuit: its number on one port, and the half on the other. */
export class Leg {
  other: Leg | undefined
  /** Frames that came before the circuit was allowed. */
  held: Uint8Array[] | undefined
  #onClose: (() => void) | undefined

  constructor(
    readonly port: Port,
    readonly id: number,
  ) {
    port.legs.set(id, this)
  }

  get isOpen(): boolean {
    return this.port.legs.get(this.id) === this
  }

  /** `onClose` runs when this half goes. */
  join(other: Leg, onClose: () => void): void {
    this.other = other
    other.other = this
    this.#onClose = onClose
  }

  /** Closes both halves, and tells both ends. */
  close(error?: KiteError): void {
    if (!this.drop()) return
    this.port.send(closeFrame(this.id, error))
    this.other?.close(error)
  }

  /** Forgets this half alone. Returns false if it was gone already. */
  drop(): boolean {
    if (!this.isOpen) return false
    this.port.legs.delete(this.id)
    this.port.stalled?.delete(this)
    this.takeHeld()
    this.#onClose?.()
    return true
  }

  takeHeld(): Uint8Array[] {
    const held = this.held ?? []
    this.held = undefined
    for (const frame of held) this.port.heldBytes -= frame.length + HELD_OVERHEAD
    return held
  }
}

/** What a port needs of the relay. */
export interface PortOwner {
  /** Bytes that may wait for one port. */
  readonly bufferBytes: number
  passed(bytes: number): void
  refused(reason: KiteError): void
  open(leg: Leg, request: unknown): void
}

const HELD_OVERHEAD = 256

export const otherNotReading = (): KiteError => overLimit('replayBytes', 'The other kite is not reading fast enough')

/** A trunk at the router. It passes frames to other ports by their header, and never looks at a payload. */
export class Port implements TrunkListener {
  /** The legs on this port whose senders were told to pause. */
  stalled: Set<Leg> | undefined
  heldBytes = 0
  #legs: Map<number, Leg> | undefined
  /** The first reason, which a later one must not overtake while its circuits close. */
  #closedBy: KiteError | undefined

  constructor(
    readonly owner: PortOwner,
    readonly trunk: Trunk,
    /** What is at the other end. A kite that lacks the ability `rights` takes no second stamp. */
    readonly end: 'router' | 'kite' | 'basic kite',
    /** The remainder, modulo 2, of the circuit numbers that this end chooses. */
    readonly parity: number,
  ) {
    trunk.listener = this
  }

  /** Made on first use: most kites of a large mesh are idle. */
  get legs(): Map<number, Leg> {
    this.#legs ??= new Map()
    return this.#legs
  }

  /** Whether the other end is a router. Frames to and from it may be lost, and the identities that it reports are trusted. */
  get far(): boolean {
    return this.end === 'router'
  }

  get size(): number {
    return this.#legs?.size ?? 0
  }

  get overloaded(): boolean {
    return this.trunk.excess > this.owner.bufferBytes
  }

  /** Sends a frame of the router's own. An end that does not even read these is dropped. */
  send(frame: Uint8Array): void {
    if (this.trunk.excess > 2 * this.owner.bufferBytes + MAX_LINK_MESSAGE) this.trunk.close('dead')
    else this.trunk.forward(frame)
  }

  /**
   * Forwards a stamp: the other kite's description and verified identity. A basic kite takes only the first, so if
   * rights change later its circuit is closed, and the next circuit brings the new stamp.
   */
  stamp(leg: Leg, stamp: Uint8Array): void {
    const { changed } = (this.end === 'basic kite' ? unpack(stamp) : {}) as { changed?: boolean }
    if (changed === undefined) this.send(circuitFrame(Op.opened, leg.id, stamp))
    else if (changed) leg.close(refusal('disconnect', 'the other kite has new rights'))
  }

  frame(op: number, id: number, frame: Uint8Array): void {
    const leg = this.#legs?.get(id)
    if (frame.length > MAX_LINK_MESSAGE) throw malformed('a circuit frame is too large')
    if (op === Op.open) {
      if (leg || id % 2 === this.parity) throw malformed('a circuit has a number that is not free')
      const request = unpack(frame, HEADER)
      this.owner.open(new Leg(this, id), request)
    } else if (!leg) {
      // The frame that closed it may have been lost on the way.
      if (this.far && op === Op.data) this.send(closeFrame(id))
    } else if (op === Op.data) this.pass(leg, frame)
    else if (op === Op.opened && this.far) leg.other?.port.stamp(leg.other, frame.subarray(HEADER))
    else if (op === Op.close) {
      const reason = frame.length > HEADER ? errorFromFields(unpack(frame, HEADER)) : undefined
      leg.drop()
      leg.other?.close(reason && errorFromFields({ ...toReason(reason), message: reason.message.slice(0, 500) }))
    }
  }

  pass(leg: Leg, frame: Uint8Array): void {
    const { other } = leg
    if (!other) this.#hold(leg, frame)
    else if (other.port.overloaded) this.#refuse(leg, otherNotReading())
    else {
      const { port } = other
      this.owner.passed(frame.length)
      writeUint32(frame, 1, other.id)
      // A lost `resume` would stall a circuit for good, so between routers the session's window does the pacing.
      if (port.trunk.forward(frame) || this.far || port.stalled?.has(other)) return
      port.stalled = (port.stalled ?? new Set()).add(other)
      this.send(circuitFrame(Op.pause, leg.id))
    }
  }

  drain(): void {
    const { stalled = [] } = this
    this.stalled = undefined
    for (const { other } of stalled) other?.port.send(circuitFrame(Op.resume, other.id))
  }

  close(error?: KiteError): void {
    if (!this.size) return
    this.#closedBy ??=
      error ?? refusal('disconnect', this.far ? 'the other router is out of reach' : 'the other kite lost its link')
    inSlices([...this.legs.values()], (leg) => leg.close(this.#closedBy))
  }

  /** Tells its own end, at once, why its circuits are about to close. */
  explain(reason: KiteError): void {
    for (const id of this.#legs?.keys() ?? []) this.send(closeFrame(id, reason))
  }

  #hold(leg: Leg, frame: Uint8Array): void {
    leg.held ??= []
    leg.held.push(Uint8Array.from(frame))
    this.heldBytes += frame.length + HELD_OVERHEAD
    if (this.heldBytes > this.owner.bufferBytes)
      this.#refuse(leg, overLimit('replayBytes', 'Too much was sent before the circuit opened'))
  }

  #refuse(leg: Leg, reason: KiteError): void {
    this.owner.refused(reason)
    leg.close(reason)
  }
}
