import { Queue } from '../util/queue.js'
import { nextTask, now, soon } from '../util/time.js'

// Users take turns on the event loop, by deficit round robin. Whoever has used up a slice of it is paused, and waits in one
// queue. A task cannot be interrupted, so what it takes beyond the slice comes off its user's next turns. A user who asks
// little is served at once, and one who is alone loses only a pass of the loop for each slice.

/** In milliseconds. It is also how long the queue is served before sockets are read and accepted again. */
const SLICE = 4

/** A user who is not paused gets a new slice in so many milliseconds. No task is charged for more than this. */
const PERIOD = 100

/** While clients keep coming, the queue rests for so many milliseconds each time that it has been served. */
const ACCEPT_TIME = 16

/** No time that a clock gives. A frozen one may stand at 0. */
const IDLE = -1

/** Resolves when the promises that a task has set off have run, so that they count as its work. */
function afterMicrotasks(): Promise<void> {
  const nextTick = globalThis.process?.nextTick
  // Jest's fake timers freeze `nextTick` too, and mark it with their `clock`.
  const last = nextTick && !('clock' in nextTick) ? nextTick : soon
  return new Promise((resolve) => soon(() => last(resolve)))
}

/** The queue of paused users at one listener. */
export class Scheduler {
  readonly #queue = new Queue<Turns>()
  #scheduled = false
  /** Whether a client has come in this pass of the event loop, and until when the queue makes way for more. */
  #arrived = false
  #acceptUntil = 0

  /** `worked` is told the milliseconds that each piece of work took. */
  constructor(readonly worked: (ms: number) => void) {}

  add(user: Turns): void {
    this.#queue.push(user)
    if (!this.#scheduled) nextTask(() => this.#serve())
    this.#scheduled = true
  }

  /**
   * Node accepts one socket in each pass of its loop, so long passes would keep newcomers out. While they keep coming, each
   * pass that serves the queue is followed by short ones that do not.
   */
  clientArrived(): void {
    this.#arrived = true
  }

  async #serve(): Promise<void> {
    const start = now()
    const accepting = this.#arrived && start < this.#acceptUntil
    this.#arrived = false
    if (!accepting) {
      do await this.#queue.shift()?.takeTurn()
      while (this.#queue.size && now() < start + SLICE)
      this.#acceptUntil = now() + ACCEPT_TIME
    }
    this.#scheduled = this.#queue.size > 0
    if (this.#scheduled) nextTask(() => this.#serve())
  }
}

/** One user's use of the event loop, and their tasks that wait for a turn. Tasks run in order, and must not throw. */
export class Turns {
  readonly #scheduler: Scheduler
  /** Set for as long as the user is paused. */
  #waiting: Queue<() => void> | undefined
  /** What is gone of the present slice, and of later ones, without the task that is running. */
  #used = 0
  #sliceBegan = 0
  /** When that task started, or `IDLE`. */
  #startedAt = IDLE

  constructor(scheduler: Scheduler) {
    this.#scheduler = scheduler
  }

  /** Whether a task may run now. If so, it is timed until `stop`. */
  start(): boolean {
    if (this.#waiting || this.#startedAt !== IDLE) return false
    const time = now()
    const periods = Math.floor((time - this.#sliceBegan) / PERIOD)
    if (periods > 0) this.#grant(periods, time)
    if (this.#used >= SLICE) return false
    this.#startedAt = time
    return true
  }

  stop(): void {
    const taken = now() - this.#startedAt
    this.#startedAt = IDLE
    this.#used += Math.min(taken, PERIOD)
    this.#scheduler.worked(taken)
  }

  /** Whether the task that is running has used up the slice, and should leave the rest of its work to a later one. */
  get spent(): boolean {
    return this.#startedAt !== IDLE && this.#used + now() - this.#startedAt >= SLICE
  }

  /** Runs a task in the user's next turn. */
  later(task: () => void): void {
    if (!this.#waiting) this.#scheduler.add(this)
    this.#waiting ??= new Queue()
    this.#waiting.push(task)
  }

  /** Resolves in the user's next turn. What follows counts as their work, until it waits for I/O. */
  next(): Promise<void> {
    return new Promise((resolve) => this.later(resolve))
  }

  /** For the scheduler: runs waiting tasks for one more slice. */
  async takeTurn(): Promise<void> {
    const waiting = this.#waiting as Queue<() => void>
    this.#grant(1, now())
    for (; waiting.size && this.#used < SLICE; this.stop()) {
      this.#startedAt = now()
      waiting.shift()?.()
      await afterMicrotasks()
    }
    if (waiting.size) this.#scheduler.add(this)
    else this.#waiting = undefined
  }

  #grant(slices: number, time: number): void {
    this.#used = Math.max(this.#used - slices * SLICE, 0)
    this.#sliceBegan = time
  }
}
