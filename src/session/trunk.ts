import type { Link, LinkFault, LinkReceiver } from '../link/link.js'
import { HIGH_WATER } from '../link/link.js'
import { alone, concat, readUint32, toBytes } from '../util/bytes.js'
import { now } from '../util/time.js'
import { malformed } from '../wire/error.js'
import { Frame, HEADER, Op } from '../wire/frames.js'
import { Lanes } from './lanes.js'
import { Pacer, TRUNK_LEVEL } from './pacer.js'

/** Who gets a trunk's circuit frames. */
export interface TrunkListener {
  /** Circuits that are open. */
  readonly size: number
  /** One whole frame, header included. May throw, which ends the link. */
  frame(op: number, circuit: number, frame: Uint8Array): void
  drain(): void
  close(): void
}

/** When a trunk writes. Small frames wait for `schedule` to share a write; one of `alone` bytes goes at once. */
export interface Batching {
  schedule(flush: () => void): void
  alone: number
  /** Whether the first frame of a batch is sent at once too, which keeps the latency of a lone call low. */
  eager?: boolean
  /** If `schedule` has not fired within this many milliseconds, the next frame flushes the batch. */
  patience?: number
}

const MAX_BATCH = 64 * 1024
/** A circuit with less than this waiting is not held back, however much the others have. */
const LIGHT_LANE = 16 * 1024
/** The lane of the session between the trunk's own two ends. */
const OWN_LANE = -1

const isCircuitFrame = (bytes: Uint8Array): boolean => (bytes[0] as number) >= Op.open

/** A link that carries circuit frames beside the session of its two ends. To that session it is an ordinary link. */
export class Trunk implements Link {
  listener: TrunkListener | undefined
  #state: 'open' | 'full' | 'closed' = 'open'
  readonly #link: Link
  readonly #batching: Batching
  readonly #pacer: Pacer
  #receiver: LinkReceiver | undefined
  /** Set while frames wait for the link. */
  #lanes: Lanes | undefined
  #batch: Uint8Array[] = []
  #batchBytes = 0
  #scheduled = false
  #dueAt = 0
  /** Whether the session has been told to wait for `drain`. */
  #ownWaits = false

  /** `paced` says that the other end echoes marks. */
  constructor(link: Link, batching: Batching, paced = false) {
    this.#link = link
    this.#batching = batching
    this.#pacer = new Pacer(link, paced ? TRUNK_LEVEL : undefined)
  }

  get name(): string {
    return this.#link.name
  }

  get state(): 'open' | 'full' | 'closed' {
    return this.#state
  }

  /** Bytes that wait for the link. */
  get excess(): number {
    return this.#lanes?.bytes ?? 0
  }

  get chunkSize(): number {
    return this.#pacer.chunkSize
  }

  get heldBytes(): number {
    return this.excess + this.#pacer.heldBytes
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#link.start({
      message: (message) => {
        if (this.#state === 'closed') return
        const own = typeof message === 'string' || !isCircuitFrame(message) ? message : this.#read(message)
        if (own !== undefined) receiver.message(own)
      },
      alive: () => receiver.alive?.(),
      drain: () => {
        this.#pacer.drained()
        this.#pump()
      },
      close: (error) => {
        receiver.close(error)
        this.#end()
      },
    })
  }

  /** Sends for the session. */
  send(message: Uint8Array | string): boolean {
    const bytes = toBytes(message)
    if (this.#state === 'closed') return false
    // A goodbye must not overtake the circuit frames that came before it.
    if (bytes[0] === Frame.bye) this.#hurry()
    this.#flush()
    if (!this.#lanes && this.#pacer.room) this.#pacer.send(bytes)
    else if (!this.#signal(bytes)) {
      this.#queue(OWN_LANE, bytes)
      this.#ownWaits = true
    }
    return !this.#ownWaits
  }

  /** Sends a circuit frame, which the trunk now owns. Returns false when that circuit should wait for `drain`. */
  forward(frame: Uint8Array): boolean {
    if (this.#state === 'closed') return false
    if (frame.length >= MAX_BATCH) this.#flush()
    if (this.#lanes || !this.#pacer.room) return this.#queue(readUint32(frame, 1), frame)
    const { eager, patience } = this.#batching
    this.#add(frame)
    if (frame.length >= this.#batching.alone) this.#flush()
    else if (!this.#scheduled) {
      this.#scheduled = true
      if (eager) this.#flush()
      if (patience) this.#dueAt = now() + patience
      this.#batching.schedule(() => this.#flushScheduled())
    } else if (patience && now() > this.#dueAt) {
      this.#flush()
      this.#dueAt = now() + patience
    }
    return true
  }

  close(fault?: LinkFault): void {
    if (fault !== 'dead') this.#hurry()
    this.#flush()
    this.#link.close(fault)
    this.#end()
  }

  #flushScheduled(): void {
    this.#scheduled = false
    this.#flush()
  }

  /** The session's heartbeats and acknowledgements go ahead of the circuits, though not of its own frames. */
  #signal(bytes: Uint8Array): boolean {
    return bytes.length === HEADER && !this.#lanes?.has(OWN_LANE) && !this.#pacer.midway && this.#pacer.signal(bytes)
  }

  #add(frame: Uint8Array): void {
    this.#batch.push(frame)
    this.#batchBytes += frame.length
    if (this.#batchBytes >= Math.min(MAX_BATCH, this.#pacer.chunkSize)) this.#flush()
  }

  #flush(): void {
    if (!this.#batchBytes) return
    const message = concat(this.#batch, this.#batchBytes)
    this.#batch = []
    this.#batchBytes = 0
    if (this.#state !== 'closed') this.#pacer.send(alone(message))
  }

  #queue(lane: number, frame: Uint8Array): boolean {
    this.#lanes ??= new Lanes()
    const light = this.#lanes.add(lane, frame) < LIGHT_LANE
    if (this.#lanes.bytes > HIGH_WATER) this.#state = 'full'
    return light || this.#state === 'open'
  }

  #hurry(): void {
    this.#pacer.hurry()
    this.#empty()
  }

  #pump(): void {
    this.#empty()
    if (this.#ownWaits && !this.#lanes?.has(OWN_LANE)) {
      this.#ownWaits = false
      this.#receiver?.drain()
    }
    if (this.#state !== 'full' || this.excess > HIGH_WATER / 2) return
    this.#state = 'open'
    this.listener?.drain()
  }

  /** Moves frames from the lanes to the link, for as long as that has room. */
  #empty(): void {
    const [lanes, pacer] = [this.#lanes, this.#pacer]
    if (!lanes) return
    while (lanes.bytes && pacer.room) {
      const next = lanes.next(Math.min(MAX_BATCH, pacer.chunkSize))
      if (this.#batchBytes && (!isCircuitFrame(next) || next.length >= MAX_BATCH)) this.#flush()
      else if (isCircuitFrame(next)) this.#add(lanes.take())
      else pacer.send(lanes.take())
    }
    this.#flush()
    if (!lanes.bytes) this.#lanes = undefined
  }

  /**
   * Handles a circuit or pacing frame. Returns a message for the trunk's own session, if this was the last slice of one.
   */
  #read(message: Uint8Array): Uint8Array | undefined {
    this.#receiver?.alive?.()
    try {
      const whole = this.#pacer.receive(message)
      if (!whole) this.#pump()
      else if (isCircuitFrame(whole)) this.#split(whole)
      else return whole
    } catch (error) {
      this.close('malformed')
      this.#receiver?.close(error as Error)
    }
    return undefined
  }

  #split(message: Uint8Array): void {
    for (let at = 0; at < message.length && this.#state !== 'closed'; ) {
      const op = message[at] as number
      const end = at + HEADER + readUint32(message, at + 5)
      if (end > message.length || op < Op.open || op > Op.resume) throw malformed('it is not a circuit frame')
      const whole = at === 0 && end === message.length
      this.listener?.frame(op, readUint32(message, at + 1), whole ? message : message.subarray(at, end))
      at = end
    }
  }

  #end(): void {
    if (this.#state === 'closed') return
    this.#state = 'closed'
    this.#lanes = undefined
    this.listener?.close()
  }
}
