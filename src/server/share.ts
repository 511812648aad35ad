import { soon } from '../link/time.js'
import { pastLimit } from '../wire/limits.js'
import type { TurnTaker } from './turns.js'
import { SLICE, type Turns } from './turns.js'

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
  /** Subscriptions to topics. Default 262,144. */
  subscriptions: number
}

export const DEFAULT_USER_LIMITS: UserLimits = {
  subscriptions: 262_144,
  connections: Infinity,
  circuits: 262_144,
  watchers: 262_144,
  lookups: 65_536,
}

/** A user is light who takes less than one part in this many of the time. */
const LIGHT = 20
/** How long a heavy user stays one after they have stopped. */
const MEMORY = 5000

/** Resolves when the promises that a task has set off have run. */
const afterMicrotasks = (): Promise<void> =>
  new Promise((resolve) => soon(() => (globalThis.process?.nextTick ?? soon)(resolve)))

/** One user's share of a listener: how much of each kind of thing they have, and their turns on the event loop. */
export class Share implements TurnTaker {
  readonly #limits: UserLimits
  readonly #counts: UserLimits = { connections: 0, circuits: 0, watchers: 0, lookups: 0, subscriptions: 0 }
  readonly #turns: Turns
  readonly #onEmpty: (() => void) | undefined
  /** Milliseconds used since the others last had a turn, and when the work that is running began. */
  #used = 0
  #since = 0
  #evenAt = 0
  #waiting: (() => void)[] | undefined

  constructor(limits: UserLimits, turns: Turns, onEmpty?: () => void) {
    this.#turns = turns
    this.#limits = limits
    this.#onEmpty = onEmpty
  }

  get connections(): number {
    return this.#counts.connections
  }

  get evenAt(): number {
    return this.#evenAt
  }

  get light(): boolean {
    return this.#evenAt - performance.now() < 2 * LIGHT * SLICE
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
    if (this.#waiting || this.#used > SLICE || (this.#turns.contested && !this.light)) return false
    this.#since = performance.now()
    return true
  }

  /** Gives the milliseconds since `start`. */
  stop(): number {
    const now = performance.now()
    const taken = now - this.#since
    this.#used += taken
    this.weigh(taken, now)
    this.#since = 0
    return taken
  }

  /** Counts time towards being heavy. Bytes that come in count ahead of the time that decoding them will take. */
  weigh(ms: number, now = performance.now()): void {
    this.#evenAt = Math.min(Math.max(this.#evenAt, now) + LIGHT * ms, now + MEMORY)
  }

  /** Runs a task in this user's next turn, after those that wait already. It must not throw. */
  later(task: () => void): void {
    if (!this.#waiting) this.#turns.ask(this)
    this.#waiting ??= []
    this.#waiting.push(task)
  }

  /** Runs a task at once if it may, and otherwise in this user's next turn. */
  async run<Result>(task: () => Result): Promise<Awaited<Result>> {
    const now = this.start()
    if (!now) await this.nextTurn()
    try {
      return task() as Awaited<Result>
    } finally {
      if (now) this.stop()
    }
  }

  nextTurn(): Promise<void> {
    return new Promise((resolve) => this.later(resolve))
  }

  async takeTurn(): Promise<boolean> {
    const waiting = this.#waiting as (() => void)[]
    let done = 0
    this.#used = 0
    this.#since = performance.now()
    do {
      waiting[done++]?.()
      await afterMicrotasks()
    } while (done < waiting.length && !this.spent)
    this.stop()
    this.#used = 0
    waiting.splice(0, done)
    if (!waiting.length) this.#waiting = undefined
    return waiting.length > 0
  }
}

/** The share of those who have only just come, and may well be honest. It is never put behind the heavy users. */
export class NewcomersShare extends Share {
  override get light(): boolean {
    return true
  }
}
