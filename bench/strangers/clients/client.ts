import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Answer, Run } from '../run.js'
import type { Refusal } from '../tally.js'
import type { Value } from '../values.js'
import { dial, type Way, type Wire } from './wire.js'

/** Whatever makes calls, in any dialect. `args` is the list of arguments. */
export interface Caller {
  call(method: string, args: Value): Promise<Answer>
  leave(): void
}

/** A client on one link, which says nothing unless it is told to. It counts its answers, and its end as one refusal. */
export class Client {
  /** Resolves when the link is gone. */
  readonly ended: Promise<void>
  /** When the router had cause to end it. By default that is the sending of its own calls, or else the load's. */
  due = (): number => (this.#pending.size ? this.#lastSent : this.run.lastSent)
  readonly #wire: Wire
  readonly #pending = new Map<number, { resolve(answer: Answer): void; at: number }>()
  #lastId = 0
  #lastSent = 0
  #writing: Promise<unknown> | undefined
  #deaf = false
  #live = true
  #onEnd = (): void => {}

  constructor(
    readonly run: Run,
    way: Way,
  ) {
    this.ended = new Promise((resolve) => {
      this.#onEnd = resolve
    })
    this.#wire = dial(run, way, {
      message: (data) => this.#live && this.read(data),
      // A reason cannot get past what a client has left unread.
      close: (message) => this.end(message === undefined || this.#deaf ? undefined : { message }),
    })
  }

  get live(): boolean {
    return this.#live
  }

  async opened(): Promise<this> {
    await this.#wire.opened
    return this
  }

  async send(data: Buffer | Buffer[], binary: boolean): Promise<void> {
    if (!this.#live) return
    this.#lastSent = this.run.sending()
    this.#writing = this.#wire.send([data].flat(), binary)
    await this.#writing
  }

  /** Resolves when the system has taken all that was asked for so far, batches included. */
  async written(): Promise<void> {
    await nextTurn()
    await this.#writing
  }

  /** Sends a message that never ends. */
  async begin(data: Buffer): Promise<void> {
    if (!this.#live) return
    this.#lastSent = this.run.sending()
    await this.#wire.begin(data)
  }

  stopReading(): void {
    this.#deaf = true
    this.#wire.reading(false)
  }

  /** Reads what has piled up. Refusals in it are timed from now, as nothing shows when they were made. */
  readAgain(): void {
    const now = performance.now()
    this.due = () => now
    for (const call of this.#pending.values()) call.at = now
    this.#wire.reading(true)
  }

  leave(): void {
    this.#finish()
  }

  protected read(_data: Buffer): void {}

  /** Numbers a request, which `write` sends, and waits for `settle` or the end. */
  protected request(write: (id: number) => unknown): Promise<Answer> {
    if (!this.#live) return Promise.resolve({ served: false })
    return new Promise((resolve) => {
      const id = ++this.#lastId
      write(id)
      this.#pending.set(id, { resolve, at: performance.now() })
    })
  }

  protected settle(id: number, error: Refusal | undefined, value?: unknown): void {
    const call = this.#pending.get(id)
    if (!call) return
    this.#pending.delete(id)
    if (error) this.run.tally.refused(error, call.at)
    else this.run.tally.served()
    call.resolve(error ? { served: false } : { served: true, value })
  }

  protected end(refusal: Refusal | undefined): void {
    if (this.#live) this.run.tally.refused(refusal, this.due())
    this.#finish()
  }

  #finish(): void {
    this.#live = false
    this.#wire.close()
    for (const { resolve } of this.#pending.values()) resolve({ served: false })
    this.#pending.clear()
    this.#onEnd()
  }
}
