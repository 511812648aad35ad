/** The window of a reader that keeps up is what it reads in this many RTTs. */
const ROUND_TRIPS = 3
/** Milliseconds subtracted from the RTT as processing time at the two ends, which a larger window would not hide. */
const WORK = 15

/**
 * How far the sender of a stream may run ahead of its reader, in bytes or in items. It rises above its first value only
 * while the reader has to wait, and then follows the reader's rate and the path's delay. It does no I/O.
 */
export class Credit {
  readonly #least: number
  readonly #most: number
  readonly #now: () => number
  #window: number
  /** Totals since the stream began. */
  #granted = 0
  #arrived = 0
  #read = 0
  /** The grant used to sample the RTT. The sample ends with the first item past `edge`, the credit before that grant. */
  #timed: { at: number; edge: number; read: number } | undefined
  #roundTrip = Infinity

  constructor(least: number, most: number, now: () => number) {
    this.#least = this.#window = least
    this.#most = most
    this.#now = now
  }

  get window(): number {
    return this.#window
  }

  /** Whether the sender may send another item. */
  get open(): boolean {
    return this.#arrived < this.#granted
  }

  /** Whether enough has been read for a grant to be worth its message. */
  get due(): boolean {
    return this.#read + this.#window - this.#granted >= this.#window / 4
  }

  /** Gives what to add to the sender's credit. */
  grant(): number {
    const more = Math.max(Math.floor(this.#read + this.#window - this.#granted), 0)
    if (more) this.#timed ??= { at: this.#now(), edge: this.#granted, read: this.#read }
    this.#granted += more
    return more
  }

  /** An item has begun to arrive. */
  arriving(): void {
    const timed = this.#timed
    if (timed && this.#arrived >= timed.edge) this.#roundTrip = Math.min(this.#roundTrip, this.#now() - timed.at)
  }

  arrived(amount: number, awaited: boolean): void {
    const timed = this.#timed
    if (timed && this.#arrived >= timed.edge) {
      const elapsed = Math.max(this.#now() - timed.at, 1)
      this.#timed = undefined
      const wanted = (ROUND_TRIPS * (this.#roundTrip - WORK) * (this.#read - timed.read)) / elapsed
      // One low sample can at most halve the window.
      const next = Math.max(awaited ? wanted : Math.min(wanted, this.#window), this.#window / 2)
      this.#window = Math.min(Math.max(next, this.#least), this.#most)
    }
    this.#arrived += amount
  }

  read(amount: number): void {
    this.#read += amount
  }
}
