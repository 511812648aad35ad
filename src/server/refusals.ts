import type { Log } from '../report/logger.js'
import { takeLimit } from '../wire/limits.js'

/** Counts what a listener has turned away. */
export class Refusals {
  readonly #log: Log
  readonly #byLimit = new Map<string, number>()
  #links = 0

  constructor(log: Log) {
    this.#log = log
  }

  /** Links that never became connections. */
  get links(): number {
    return this.#links
  }

  get byLimit(): Record<string, number> {
    return Object.fromEntries(this.#byLimit)
  }

  link(reason: unknown): void {
    this.#links++
    this.#log('notice', 'Refused a connection', reason)
    this.note(reason)
  }

  /** Counts a failure if a limit here caused it, and it has not been counted before. */
  note(thrown: unknown): void {
    const limit = takeLimit(thrown)
    if (limit) this.#byLimit.set(limit, (this.#byLimit.get(limit) ?? 0) + 1)
  }
}
