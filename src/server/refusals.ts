import type { Log } from '../report/logger.js'
import type { KiteError } from '../wire/error.js'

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
    if (limit) this.#count(limit, 1)
  }

  /** Counts those who are refused along with the one that an error has been noted for. */
  others(error: KiteError, count: number): void {
    const limit = error.isLocal && limitNamedBy(error)
    if (limit && count > 0) this.#count(limit, count)
  }

  #count(limit: string, count: number): void {
    this.#byLimit.set(limit, (this.#byLimit.get(limit) ?? 0) + count)
  }
}
