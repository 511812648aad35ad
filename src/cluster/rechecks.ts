import type { Log } from '../report/logger.js'

/**
 * Tracks `recheck()` between this router and one other, in both directions. Each router numbers its requests with a counter.
 */
export class FarRechecks {
  /** Gives whether all could be checked. */
  readonly #recheck: () => Promise<boolean>
  readonly #answer: (count: number, failed: number) => void
  #asked = 0
  #made = 0
  #confirmed = 0
  /** The latest check that a hook has failed in: here, and there. */
  #failedHere = 0
  #failedThere = 0

  constructor(recheck: () => Promise<unknown>, log: Log, answer: (count: number, failed: number) => void) {
    this.#recheck = () =>
      recheck().then(
        () => true,
        (error) => {
          log('error', 'A recheck failed', error)
          return false
        },
      )
    this.#answer = answer
  }

  /** Takes the count from one of its beats. `waiting` says that it may have missed an answer. */
  heard(count: number, waiting: boolean): void {
    const fresh = count > this.#asked
    this.#asked = Math.max(count, this.#asked)
    if (fresh)
      void this.#recheck().then((whole) => {
        if (!whole) this.#failedHere = Math.max(this.#failedHere, count)
        this.#made = Math.max(this.#made, count)
        this.#answer(this.#made, this.#failedHere)
      })
    else if (waiting && this.#made) this.#answer(this.#made, this.#failedHere)
  }

  confirm(count: number, failed: number): void {
    this.#failedThere = Math.max(this.#failedThere, failed)
    this.#confirmed = Math.max(this.#confirmed, count)
  }

  failedIn(count: number): boolean {
    return this.#failedThere >= count
  }

  /** Whether there is nothing more to wait for from it, for this router's check of that number. */
  covers(count: number): boolean {
    return this.#confirmed >= count
  }
}

/** Throws unless a recheck was made at every other router. */
export function checkRechecked(isUp: boolean, missing: string[], failed: { label: string }[]): void {
  if (!isUp)
    throw new Error(
      'Rights were not checked again at the other routers, as NATS is out of reach. They check when it is back',
    )
  if (missing.length)
    throw new Error(
      `Rights were not checked again at routers that are dead or cut off from NATS: ${missing.join(', ')}`,
    )
  if (failed.length)
    throw new Error(
      `Some rights could not be checked at another router, which has logged the cause: ${failed.map(({ label }) => label).join(', ')}`,
    )
}
