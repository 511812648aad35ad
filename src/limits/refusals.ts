import type { Log } from '../report/logger.js'
import type { KiteError } from '../wire/error.js'
import { limitOf } from '../wire/error.js'
/** Counts what a listener has turned away. */
export class Refusals {
  readonly #log: Log
  readonly #byLimit = new Map<string, number>()
  readonly #lastAt = new Map<string, number>()
  /** One error may pass several places that count, and be the cause of others. */
  readonly #counted = new WeakSet<Error>()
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

  /** Milliseconds since this limit last refused something. */
  msSince(limit: string): number {
    return performance.now() - (this.#lastAt.get(limit) ?? -Infinity)
  }

  link(reason: unknown): void {
    this.#links++
    this.#log('notice', 'Refused a connection', reason)
    this.count(reason)
  }

  /** Counts a failure if a limit here caused it. `others` is how many more have been refused along with it. */
  count(thrown: unknown, others = 0): void {
    const limit = limitOf(thrown)
    if (!limit) return
    const error = thrown as KiteError
    if (limitOf(error.cause)) this.count(error.cause, others)
    else if (error.isLocal !== false) {
      const fresh = Number(!this.#counted.has(error)) + others
      this.#counted.add(error)
      this.#lastAt.set(limit, performance.now())
      this.#byLimit.set(limit, (this.#byLimit.get(limit) ?? 0) + fresh)
    }
  }
}
