import { after, type Timer } from '../util/time.js'

const TICKS = 5
const PING_AFTER = 2

/** The end whose link a heartbeat watches. */
export interface Watched {
  ping(): void
  fellSilent(): void
}

/**
 * Notices a link that has gone silent. It counts its own ticks and not the time, so a blocked event loop
 * or a throttled tab makes it slower to notice, but never makes it accuse the other end.
 */
export class Heartbeat {
  /** Set whenever anything arrives. */
  heard = true
  readonly #watched: Watched
  readonly #interval: number
  readonly #unref: boolean
  /** The ticks in which nothing came, and how many of them are too many. */
  #silent = 0
  #last = 0
  #timer: Timer | undefined

  /** Notices silence within `within` ms. 0 turns it off. */
  constructor(watched: Watched, within: number, unref = false) {
    this.#watched = watched
    this.#interval = within / TICKS
    this.#unref = unref
  }

  /** `patience` multiplies the time of silence that is allowed. */
  start(patience: number): void {
    this.stop()
    this.#last = (TICKS - 1) * patience
    if (this.#interval) this.#count(0)
  }

  /** Pings now, and gives the other end one tick to be heard. */
  probe(): void {
    if (this.#timer) this.#count(this.#last - 1)
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#timer = undefined
  }

  #count(silent: number): void {
    this.#silent = silent
    this.heard = false
    if (silent >= this.#last) {
      this.stop()
      this.#watched.fellSilent()
    } else {
      this.#wind()
      if (silent >= PING_AFTER) this.#watched.ping()
    }
  }

  /** Reuses the timer in Node. A new one for each tick would live long enough to need a full garbage collection. */
  #wind(): void {
    if (this.#timer?.refresh?.()) return
    clearTimeout(this.#timer)
    this.#timer = after(this.#interval, () => this.#count(this.heard ? 0 : this.#silent + 1), this.#unref)
  }
}
