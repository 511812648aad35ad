import { concat, copy, readUint32 } from '../link/bytes.js'
import type { Link, LinkFault, LinkReceiver } from '../link/link.js'
import { malformed } from '../wire/error.js'
import { HEADER, Op } from '../wire/frames.js'

/** Who gets a trunk's circuit frames. */
export interface TrunkListener {
  /** One whole frame, header included. May throw, which ends the link. */
  frame(op: number, circuit: number, frame: Uint8Array): void
  drain(): void
  close(): void
}

/** When a trunk writes. Small frames wait for `schedule` to share a write; one of `alone` bytes goes at once. */
export interface Pacing {
  schedule(flush: () => void): void
  alone: number
  /** Whether the first frame of a turn goes at once too, as a lone call's does best. */
  eager?: boolean
}

const MAX_BATCH = 64 * 1024

/** A link that carries circuit frames beside the session of its two ends. To that session it is an ordinary link. */
export class Trunk implements Link {
  listener: TrunkListener | undefined
  state: 'open' | 'full' | 'closed' = 'open'
  /** Bytes written since the link last said that it was full. */
  excess = 0
  readonly #link: Link
  readonly #pacing: Pacing
  #batch: Uint8Array[] = []
  #batchBytes = 0
  #scheduled = false

  constructor(link: Link, pacing: Pacing) {
    this.#link = link
    this.#pacing = pacing
  }

  get name(): string {
    return this.#link.name
  }

  start(receiver: LinkReceiver): void {
    this.#link.start({
      message: (message) => {
        if (this.state === 'closed') return
        if (typeof message === 'string' || !((message[0] as number) >= Op.open)) receiver.message(message)
        else {
          receiver.alive?.()
          this.#split(message, receiver)
        }
      },
      alive: () => receiver.alive?.(),
      drain: () => {
        if (this.state !== 'full') return
        this.state = 'open'
        this.excess = 0
        receiver.drain()
        this.listener?.drain()
      },
      close: (error) => {
        receiver.close(error)
        this.#end()
      },
    })
  }

  /** Sends for the session, after the circuit frames that came before: a goodbye must not overtake them. */
  send(message: Uint8Array | string): boolean {
    this.#flush()
    return this.#write(message)
  }

  /** Sends a circuit frame, which the trunk now owns. Returns false when the link is full. */
  forward(frame: Uint8Array): boolean {
    if (frame.length >= MAX_BATCH) this.#flush()
    this.#batch.push(frame)
    this.#batchBytes += frame.length
    if (frame.length >= this.#pacing.alone || this.#batchBytes >= MAX_BATCH) this.#flush()
    else if (!this.#scheduled) {
      this.#scheduled = true
      if (this.#pacing.eager) this.#flush()
      this.#pacing.schedule(this.#flushScheduled)
    }
    return this.state === 'open'
  }

  close(fault?: LinkFault): void {
    this.#flush()
    this.#link.close(fault)
    this.#end()
  }

  readonly #flushScheduled = (): void => {
    this.#scheduled = false
    this.#flush()
  }

  #flush(): void {
    if (!this.#batchBytes) return
    let message = concat(this.#batch, this.#batchBytes)
    // A small frame that waits in a socket's buffer must not keep a large one alive uncounted.
    if (this.#batch.length === 1 && message.buffer.byteLength > 8192 + 4 * message.length) message = copy(message)
    this.#batch = []
    this.#batchBytes = 0
    this.#write(message)
  }

  #write(message: Uint8Array | string): boolean {
    if (this.state === 'closed') return false
    if (this.state === 'full') this.excess += message.length
    if (!this.#link.send(message)) this.state = 'full'
    return this.state === 'open'
  }

  #split(message: Uint8Array, receiver: LinkReceiver): void {
    try {
      for (let at = 0; at < message.length && this.state !== 'closed'; ) {
        const op = message[at] as number
        const end = at + HEADER + readUint32(message, at + 5)
        if (end > message.length || op < Op.open || op > Op.resume) throw malformed('it is not a circuit frame')
        const whole = at === 0 && end === message.length
        this.listener?.frame(op, readUint32(message, at + 1), whole ? message : message.subarray(at, end))
        at = end
      }
    } catch (error) {
      this.close('malformed')
      receiver.close(error as Error)
    }
  }

  #end(): void {
    if (this.state === 'closed') return
    this.state = 'closed'
    this.listener?.close()
  }
}
