import { after, now, soon, type Timer } from '../util/time.js'
import type { Request } from './request.js'

/** Times out any number of requests with one timer, set for the earliest deadline. */
export class Deadlines {
  #timer: Timer | undefined
  #next = Infinity
  /** Requests added in this tick. Reading the clock costs a tenth of a small call, so they share one reading at its end. */
  #fresh: Request[] | undefined

  constructor(
    readonly requests: { values(): Iterable<Request> },
    readonly unref = false,
  ) {}

  /** To be called for each one that is added to `requests`. */
  watch(request: Request): void {
    if (!request.timeout) return
    if (this.#fresh) this.#fresh.push(request)
    else {
      this.#fresh = [request]
      soon(() => this.#takeFresh())
    }
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#next = Infinity
    this.#fresh = undefined
  }

  #takeFresh(): void {
    const time = now()
    let next = Infinity
    for (const request of this.#fresh ?? []) next = Math.min(next, request.deadline(time))
    this.#fresh = undefined
    this.#wakeBy(next)
  }

  #wakeBy(deadline: number): void {
    if (deadline >= this.#next) return
    clearTimeout(this.#timer)
    this.#next = deadline
    this.#timer = after(Math.ceil(deadline - now()), () => this.#sweep(), this.unref)
  }

  #sweep(): void {
    const time = now()
    let next = Infinity
    let count = 0
    this.#next = Infinity
    for (const request of this.requests.values()) {
      const deadline = request.deadline(time)
      count++
      if (deadline <= time) request.abandon('timeout')
      else next = Math.min(next, deadline)
    }
    // A sweep reads every request, so a long table is swept less often.
    this.#wakeBy(Math.max(next, time + count / 1000))
  }
}
