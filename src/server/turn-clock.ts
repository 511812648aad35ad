import { soon } from '../link/time.js'
import { TaskLine, type Waiter } from './task-line.js'
import { SLICE, type TierName, type TurnTaker } from './tier.js'
import type { Turns } from './turns.js'

/**
 * Each millisecond of work is paid off by this many in which nothing is wanted. Waiting for a turn pays nothing, or at a
 * full listener those who flood it would look as modest as those who do not.
 */
const REST = 10
/** The debts at which someone is no longer light, and at which it stops rising. */
const [HEAVY, MAX_DEBT] = [4 * SLICE * REST, 5000]

/**
 * Milliseconds of work without a rest that make no debt. Guests may well be honest, and share their clocks. For small
 * messages it is long, as a clock also counts a collection, or the time for which the system ran others.
 */
const GRACE = { guests: Infinity, small: 200, light: 0 }

/** Resolves when the promises that a task has set off have run. */
const afterMicrotasks = (): Promise<void> =>
  new Promise((resolve) => soon(() => (globalThis.process?.nextTick ?? soon)(resolve)))

/** Times one party's work on the event loop, and keeps what has to wait for its turn. */
export class TurnClock implements TurnTaker {
  readonly #turns: Turns
  readonly #home: keyof typeof GRACE
  /** Milliseconds used in one pass, which pass that is, and when the work that is running began. */
  #used = 0
  #pass = 0
  #since = 0
  /** As of when it last worked, or began to wait. */
  #debt = 0
  #debtAt = 0
  #waiting: TaskLine | undefined
  /** The rest of work that was put down. It goes ahead of what waits. */
  #begun: (() => void)[] | undefined
  /** Whether its last turn left work undone. */
  #behind = false

  /** It takes its turns in the tier `home` until it is heavy. */
  constructor(turns: Turns, home: keyof typeof GRACE = 'light') {
    this.#turns = turns
    this.#home = home
  }

  get debt(): number {
    return Math.max(this.#debt - REST * GRACE[this.#home], 0)
  }

  get light(): boolean {
    return this.debt + REST * this.running < HEAVY
  }

  get tier(): TierName {
    return this.light ? this.#home : 'heavy'
  }

  /** Less than a slice of work counts for nothing, so that modest users are served in the order in which they came. */
  get rank(): number {
    return (this.debt < SLICE * REST ? 0 : this.debt) + Number(this.#behind)
  }

  /** How many tasks wait. */
  get waiting(): number {
    return this.#waiting?.size ?? 0
  }

  /** Whether the work that is running should be put down. */
  get spent(): boolean {
    return this.running > SLICE
  }

  /** While work runs, the milliseconds that have been used in this pass. Otherwise 0. */
  get running(): number {
    return this.#since && this.#used + performance.now() - this.#since
  }

  /** Starts the clock and returns true, unless the work must go through `later`. To be followed by `stop`. */
  start(): boolean {
    if (this.#waiting || this.#since) return false
    const [turns, now] = [this.#turns, this.#rest()]
    if (!this.#debt || this.#pass !== turns.passes) this.#used = 0
    this.#pass = turns.passes
    // Within its grace it need not wait for the end of a pass, which thousands of sockets can make long.
    const yields = this.#debt >= REST * GRACE[this.#home]
    if (this.#used > SLICE || (yields && (turns.crowded || (!this.light && turns.contested)))) return false
    this.#since = now
    return true
  }

  /** Gives the milliseconds since `start`. */
  stop(): number {
    this.#debtAt = performance.now()
    const taken = this.#debtAt - this.#since
    this.#since = 0
    this.spend(taken)
    return taken
  }

  /** Counts work, such as what happened where no clock sees it. */
  spend(ms: number): void {
    this.#used += ms
    this.#owe(ms)
    this.#turns.worked(this, ms)
  }

  /** Counts time towards being heavy, ahead of the work: that of decoding bytes which have come in. */
  weigh(ms: number): void {
    if (!this.#waiting && !this.#since) this.#rest()
    this.#owe(ms)
  }

  /** Runs a task in the next turn, after those that wait already. It must not throw. */
  later(task: () => void, waiter?: Waiter): void {
    this.#queue().push(task, waiter)
  }

  nextTurn(waiter?: Waiter): Promise<void> {
    return new Promise((resolve) => this.later(resolve, waiter))
  }

  /** A waiter has gone, so its tasks go first. */
  hasten(waiter: Waiter): void {
    this.#waiting?.hasten(waiter)
  }

  /** Gives a promise of the next turn if the work that is running has had its time. */
  turn(): Promise<void> | undefined {
    return this.spent ? this.nextTurn() : undefined
  }

  /**
   * For the gaps between the steps of one long piece of work. If the time is spent, it gives a promise of the next turn,
   * in which this goes first: so a user has one half-read message at a time, however many they have sent.
   */
  breathe(): Promise<void> | undefined {
    if (!this.spent) return undefined
    this.#queue()
    return new Promise((resolve) => {
      this.#begun = [...(this.#begun ?? []), resolve]
    })
  }

  /** Runs a task at once if it may, and otherwise in the next turn. */
  async run<Result>(task: () => Result): Promise<Awaited<Result>> {
    const now = this.start()
    if (!now) await this.nextTurn()
    try {
      return task() as Awaited<Result>
    } finally {
      if (now) this.stop()
    }
  }

  async takeTurn(): Promise<boolean> {
    const waiting = this.#waiting as TaskLine
    const more = (): boolean => waiting.size > 0 || !!this.#begun?.length
    this.#used = 0
    this.#since = performance.now()
    do {
      const task = this.#begun?.shift() ?? waiting.shift()
      task?.()
      await afterMicrotasks()
    } while (more() && !this.spent)
    this.stop()
    this.#used = 0
    this.#behind = more()
    if (!this.#behind) this.#waiting = this.#begun = undefined
    return this.#behind
  }

  #owe(ms: number): void {
    this.#debt = Math.min(this.#debt + REST * ms, MAX_DEBT)
  }

  /** Asks for a turn, unless it has. */
  #queue(): TaskLine {
    if (this.#waiting) return this.#waiting
    if (!this.#since) this.#rest()
    this.#waiting = new TaskLine()
    this.#turns.ask(this)
    return this.#waiting
  }

  /** Pays off debt with the time since it last worked. Gives the time. */
  #rest(): number {
    const now = performance.now()
    this.#debt = Math.max(this.#debt - (now - this.#debtAt), 0)
    this.#debtAt = now
    return now
  }
}
