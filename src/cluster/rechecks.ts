/** The checks of rights that another router has asked for, and those of this one that it has made. Both are counts. */
export class FarRechecks {
  readonly #recheck: () => Promise<void>
  readonly #answer: (count: number) => void
  /** Undefined for a router of version 0.1.0, whose beats give no count. */
  #asked: number | undefined
  #made = 0
  #confirmed = 0

  constructor(recheck: () => Promise<void>, answer: (count: number) => void) {
    this.#recheck = recheck
    this.#answer = answer
  }

  /** Takes the count from one of its beats. `waiting` says that it may have missed an answer. */
  heard(count: number, waiting: boolean): void {
    const fresh = count > (this.#asked ?? 0)
    this.#asked = Math.max(count, this.#asked ?? 0)
    if (fresh)
      void this.#recheck().then(() => {
        this.#made = Math.max(this.#made, count)
        this.#answer(this.#made)
      })
    else if (waiting && this.#made) this.#answer(this.#made)
  }

  confirm(count: number): void {
    this.#confirmed = Math.max(this.#confirmed, count)
  }

  /** Whether there is nothing more to wait for from it, for this router's check of that number. */
  covers(count: number): boolean {
    return this.#asked === undefined || this.#confirmed >= count
  }
}
