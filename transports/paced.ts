import type { Link, LinkFault, LinkReceiver } from '../src/link/link.js'
import type { Slack } from '../src/link/send-window.js'
import { SendWindow } from '../src/link/send-window.js'
import { readUint32, toBytes, writeUint32 } from '../src/util/bytes.js'
import { now, soon } from '../src/util/time.js'
import { destroyWhenStalled } from './closing.js'
import { Deframer, PREFIX } from './framing.js'

/** An ordered way of posting bytes that has no backpressure of its own, and perhaps a cap on their size. */
interface Pipe {
  readonly name: string
  /** The most bytes in one post, and in all that are unacknowledged. */
  readonly chunk: number
  readonly window: number
  /** Enables an adaptive `SendWindow` in place of the fixed `window`, if the other end supports it. */
  readonly slack?: Slack
  /** Milliseconds that closing with a backlog waits for progress, where the usual grace is too short. */
  readonly grace?: number
  /** `opened` is called only if this returns false, for a pipe that is still opening. */
  listen(received: (bytes: Uint8Array) => void, opened: () => void, closed: (error?: Error) => void): boolean
  post(bytes: Uint8Array<ArrayBuffer>): void
  close(): void
}

/** The first byte of a post. */
const DATA = 0
const ACK = 1
const BYE = 2

/**
 * The optional flag byte after an acknowledgement's count. `ABLE`: this end supports marks. `ASKS`: a `SendWindow` mark,
 * to be confirmed. `ANSWER`: that confirmation.
 */
const ABLE = 1
const ASKS = 2
const ANSWER = 3

/** Sends messages through a pipe as a byte stream, in chunks, within a window that the other end acknowledges. */
export class PacedLink implements Link {
  readonly name: string
  readonly #pipe: Pipe
  readonly #deframer = new Deframer((message) => this.#receiver?.message(message))
  #receiver: LinkReceiver | undefined
  #open = false
  /** Data waits until the other end has posted something: wrtc can lose what arrives before that end listens. */
  #heard = false
  #queue: Uint8Array[] = []
  #queued = 0
  #window: SendWindow | undefined
  #inFlight = 0
  #answers = 0
  #owed = 0
  #full = false
  /** Set from the moment that the link is closing. */
  #cancelDestroy: (() => void) | undefined

  constructor(pipe: Pipe) {
    this.name = pipe.name
    this.#pipe = pipe
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#open = this.#pipe.listen(
      (bytes) => this.#read(bytes),
      () => {
        this.#open = true
        this.#acknowledge()
        this.#ask()
        this.#pump()
      },
      (error) => this.#end(error),
    )
    soon(() => this.#acknowledge())
  }

  send(message: Uint8Array | string): boolean {
    if (!this.#receiver || this.#cancelDestroy) return false
    const bytes = toBytes(message)
    const prefix = new Uint8Array(PREFIX)
    writeUint32(prefix, 0, bytes.length)
    // A channel carries few posts a second, so the messages of one tick share them.
    if (!this.#queued) soon(() => this.#pump())
    this.#queue.push(prefix, bytes)
    this.#queued += PREFIX + bytes.length
    this.#full = this.#queued >= this.#highWater
    return !this.#full
  }

  close(fault?: LinkFault): void {
    if (!this.#receiver || this.#cancelDestroy) return
    const unwritten = (): number => this.#queued + this.#inFlight
    // Up to a quarter of a window goes unacknowledged though it has arrived.
    const grace = unwritten() > this.#pipe.window / 4 ? this.#pipe.grace : undefined
    this.#cancelDestroy = destroyWhenStalled(unwritten, () => this.#end(), grace)
    soon(fault === 'dead' || !this.#open ? () => this.#end() : () => this.#pump())
  }

  limit(bytes: number): void {
    this.#deframer.limit = bytes
  }

  get #highWater(): number {
    return Math.min(this.#pipe.window, 2 * (this.#window?.chunkSize ?? Infinity))
  }

  #ask(): void {
    // The other end can be heard before the pipe says that it is open, and a mark made then would never be answered.
    if (!this.#open || !this.#window?.due) return
    this.#window.mark()
    this.#acknowledge(ASKS)
  }

  #pump(): void {
    const window = this.#window
    while (this.#open && this.#heard && this.#queued && (window?.open ?? this.#inFlight < this.#pipe.window)) {
      const post = new Uint8Array(1 + Math.min(this.#queued, this.#pipe.chunk - 1, 2 * (window?.chunkSize ?? Infinity)))
      let taken = 0
      for (let at = 1; at < post.length; ) {
        const head = this.#queue[taken] as Uint8Array
        const part = head.subarray(0, post.length - at)
        post.set(part, at)
        at += part.length
        if (part.length < head.length) this.#queue[taken] = head.subarray(part.length)
        else taken++
      }
      this.#queue.splice(0, taken)
      this.#queued -= post.length - 1
      this.#inFlight += post.length - 1
      window?.sent(post.length - 1)
      this.#post(post)
      this.#ask()
    }
    // The pipe itself closes when the other end answers: closing it now could lose what is still on its way.
    if (this.#cancelDestroy && !this.#queued) this.#sayBye()
    else if (this.#full && this.#queued < this.#highWater) {
      this.#full = false
      this.#receiver?.drain()
    }
  }

  #sayBye(): void {
    if (this.#open) this.#post(Uint8Array.of(BYE))
    this.#open = false
  }

  #post(bytes: Uint8Array<ArrayBuffer>): void {
    try {
      this.#pipe.post(bytes)
    } catch (error) {
      this.#open = false
      this.#end(error as Error)
    }
  }

  #read(bytes: Uint8Array): void {
    this.#receiver?.alive?.()
    if (!this.#heard && bytes[0] !== BYE) {
      const { slack } = this.#pipe
      this.#heard = true
      if (slack && bytes[0] === ACK && bytes[5]) this.#window = new SendWindow(slack, now)
      // The other end may have missed our first post.
      this.#acknowledge()
      soon(() => this.#pump())
    }
    if (bytes[0] === ACK) this.#acknowledged(Math.min(readUint32(bytes, 1), this.#inFlight), bytes[5])
    else if (bytes[0] === DATA) this.#take(bytes)
    else this.#end(bytes[0] === BYE ? undefined : new Error('the other end is not a kite'))
  }

  #acknowledged(count: number, flag: number | undefined): void {
    this.#inFlight -= count
    if (flag === ASKS) this.#acknowledge(ANSWER)
    if (flag === ANSWER) this.#window?.confirm(++this.#answers)
    this.#ask()
    this.#pump()
  }

  #take(bytes: Uint8Array): void {
    try {
      this.#owed += bytes.length - 1
      if (this.#owed >= this.#pipe.window / 4) this.#acknowledge()
      this.#deframer.push(bytes.subarray(1))
    } catch (error) {
      this.#end(error as Error)
    }
  }

  #acknowledge(flag = ABLE): void {
    if (!this.#open) return
    const ack = Uint8Array.of(ACK, 0, 0, 0, 0, ...(this.#pipe.slack ? [flag] : []))
    writeUint32(ack, 1, this.#owed)
    this.#owed = 0
    this.#post(ack)
  }

  #end(error?: Error): void {
    const receiver = this.#receiver
    if (!receiver) return
    this.#receiver = undefined
    this.#sayBye()
    this.#queue = []
    this.#queued = 0
    this.#cancelDestroy?.()
    this.#pipe.close()
    receiver.close(error)
  }
}
