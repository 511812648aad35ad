import { after, type Timer } from '../util/time.js'
import type { Handshake } from './handshake.js'

/** Attempts that may be under way together. */
const MAX_ATTEMPTS = 8
const NOT_NEEDED = new Error('no longer needed')

/** What is done about an overdue attempt: nothing, another beside it, or another in its place. */
export type Remedy = 'wait' | 'hedge' | 'replace'

/** What `Attempts` needs of its dialler. */
export interface AttemptsOwner {
  /** Starts a handshake, which calls `onAnswer` when it has reached someone. */
  connect(serial: number, onAnswer: () => void): Handshake
  /** Milliseconds for which the newest attempt may hang before it is overdue. */
  patience(answered: boolean): number
  overdue(answered: boolean): Remedy
  /** The newest attempt has failed. */
  failed(cause: unknown, serial: number): void
}

/**
 * A dialler's handshakes that are under way, and the timer that starts the next. One that hangs may only be slow, so it goes
 * on while another starts beside it.
 */
export class Attempts {
  readonly #owner: AttemptsOwner
  readonly #settings: { readonly unref: boolean; readonly serialDials: boolean }
  /** Oldest first, each with whether it has been answered. */
  readonly #running = new Map<Handshake, boolean>()
  #serial = 0
  #timer: Timer | undefined
  #pausing = false

  constructor(owner: AttemptsOwner, settings: { readonly unref: boolean; readonly serialDials: boolean }) {
    this.#owner = owner
    this.#settings = settings
  }

  /** That of the newest attempt. */
  get serial(): number {
    return this.#serial
  }

  /** Whether it waits to retry after a failure. */
  get pausing(): boolean {
    return this.#pausing
  }

  /** Whether another attempt will start by itself, unless one succeeds. */
  get active(): boolean {
    return !!this.#timer
  }

  start(): void {
    // A browser opens one WebSocket at a time to an address, so there a dial that hangs would hold up the next.
    if (this.#settings.serialDials) this.#cancelUnanswered()
    for (const oldest of this.#running.keys()) if (this.#running.size >= MAX_ATTEMPTS) this.#cancel(oldest)
    const serial = ++this.#serial
    const handshake: Handshake = this.#owner.connect(serial, () => this.#answered(handshake))
    this.#running.set(handshake, false)
    this.#watch()
    handshake.outcome.then(
      () => this.#running.delete(handshake),
      (cause) => {
        const newest = [...this.#running.keys()].at(-1) === handshake
        this.#running.delete(handshake)
        if (newest && this.#timer && !this.#pausing) this.#owner.failed(cause, serial)
      },
    )
  }

  startIn(ms: number): void {
    this.#setTimer(ms, () => this.start())
    this.#pausing = true
  }

  /** One that has asked for its session will take that over at the other end, so `spareCommitted` lets it finish. */
  stop(spareCommitted: boolean): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
    this.#pausing = false
    for (const handshake of this.#running.keys()) if (!(spareCommitted && handshake.committed)) this.#cancel(handshake)
  }

  /** The others would each open a session of their own. */
  #answered(handshake: Handshake): void {
    if (!this.#running.has(handshake)) return
    this.#running.set(handshake, true)
    this.#cancelUnanswered()
    if (this.#timer) this.#watch()
  }

  #watch(): void {
    const answered = [...this.#running.values()].at(-1) === true
    this.#setTimer(this.#owner.patience(answered), () => {
      const remedy = this.#owner.overdue(answered)
      if (!this.#timer) return
      if (remedy === 'replace') this.stop(false)
      if (remedy === 'wait') this.#watch()
      else this.start()
    })
  }

  #setTimer(ms: number, task: () => void): void {
    clearTimeout(this.#timer)
    this.#pausing = false
    this.#timer = after(ms, task, this.#settings.unref)
  }

  #cancelUnanswered(): void {
    for (const [handshake, answered] of this.#running) if (!answered) this.#cancel(handshake)
  }

  #cancel(handshake: Handshake): void {
    this.#running.delete(handshake)
    handshake.abort(NOT_NEEDED)
  }
}
