import { soon } from '../link/time.js'
import { pastLimit } from '../wire/limits.js'

/** Caps on what all the connections of one user may have at once. With authentication off, each connection is a user. */
export interface UserLimits {
  /** Connections, and registrations over HTTP. Default: as many as the listener takes. */
  connections: number
  /** Circuits that they opened at this router. Default 262,144. */
  circuits: number
  /** Watchers of the registry. Default 262,144. */
  watchers: number
  /** Calls to kontrol, and requests to the gateway, that are not yet answered. Default 65,536. */
  lookups: number
}

export const DEFAULT_USER_LIMITS: UserLimits = {
  connections: Infinity,
  circuits: 262_144,
  watchers: 262_144,
  lookups: 65_536,
}

/** Milliseconds of work for one user, after which the others get the event loop. */
const SLICE = 4

/** Resolves when the promises that a task has set off have run. */
const afterMicrotasks = (): Promise<void> => new Promise((resolve) => soon(() => process.nextTick(resolve)))

/** One user's share of a listener: how much of each kind of thing they have, and their turns on the event loop. */
export class Share {
  readonly #limits: UserLimits
  readonly #counts: UserLimits = { connections: 0, circuits: 0, watchers: 0, lookups: 0 }
  readonly #onEmpty: (() => void) | undefined
  /** Milliseconds used since the others last had a turn, and when the work that is running began. */
  #used = 0
  #since = 0
  #waiting: (() => void)[] | undefined

  constructor(limits: UserLimits, onEmpty?: () => void) {
    this.#limits = limits
    this.#onEmpty = onEmpty
  }

  get connections(): number {
    return this.#counts.connections
  }

  /** Whether the work that is running should be put down. */
  get spent(): boolean {
    return this.#since > 0 && this.#used + performance.now() - this.#since > SLICE
  }

  /** Throws at the limit. */
  take(kind: keyof UserLimits): void {
    const limit = this.#limits[kind]
    if (this.#counts[kind] >= limit) throw pastLimit(`perUser.${kind}`, `This user has ${limit} ${kind} already`)
    this.#counts[kind]++
  }

  give(kind: keyof UserLimits): void {
    if (!--this.#counts[kind] && !Object.values(this.#counts).some(Boolean)) this.#onEmpty?.()
  }

  /** Starts the clock and returns true, unless the work must go through `later`. To be followed by `stop`. */
  start(): boolean {
    if (this.#waiting || this.#used > SLICE) return false
    this.#since = performance.now()
    return true
  }

  /** Gives the milliseconds since `start`. */
  stop(): number {
    const taken = performance.now() - this.#since
    this.#used += taken
    this.#since = 0
    return taken
  }

  /** Runs a task in this user's next turn, after those that wait already. It must not throw. */
  later(task: () => void): void {
    if (!this.#waiting) setImmediate(() => this.#takeTurn())
    this.#waiting ??= []
    this.#waiting.push(task)
  }

  nextTurn(): Promise<void> {
    return new Promise((resolve) => this.later(resolve))
  }

  async #takeTurn(): Promise<void> {
    const waiting = this.#waiting as (() => void)[]
    let done = 0
    this.#used = 0
    this.#since = performance.now()
    do {
      waiting[done++]?.()
      await afterMicrotasks()
    } while (done < waiting.length && !this.spent)
    this.#since = 0
    waiting.splice(0, done)
    if (waiting.length) setImmediate(() => this.#takeTurn())
    else this.#waiting = undefined
  }
}
