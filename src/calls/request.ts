import { after, type Timer } from '../link/time.js'
import { casualty, type KiteError, refusal, surface } from '../wire/error.js'
import type { Encoding } from '../wire/packed.js'
import { freeze, Packed } from '../wire/packed.js'
import { onAbort } from './abort.js'

/** Wherever a request waits: in a queue, or for its reply. */
export interface Holder {
  /** Forgets the request, and says whether its handler may have started. */
  withdraw(request: Request, why: 'timeout' | 'cancelled'): boolean
}

export interface Alternative {
  readonly holder: string
  readonly target: string
  readonly args: Packed
}

let made = 0

/** One outgoing call, from the moment it is made until it settles. It may pass through several holders. */
export class Request {
  holder: Holder | undefined
  /** On the `performance.now()` clock. */
  readonly deadline: number
  /** The time left when it was last taken from a queue. */
  remaining: number
  /** Added to the message of a timeout. */
  hint = ''
  /** Whether it was given up with no sign that the other end was there. */
  unheard = false
  /** What is meant by `a.apply` or the like, where the other end has a method `a` and none of that name. */
  instead: Alternative | undefined
  meta: Record<string, string> | undefined
  signal: AbortSignal | undefined
  /** Offered each failure after which a retry is safe. Returns true when it has sent the request elsewhere. */
  reroute: ((request: Request, error: KiteError) => boolean) | undefined
  /** Called just before it succeeds or fails for good. */
  onSettled: (() => void) | undefined
  /** Whether its arguments must be kept as they were sent, for `reroute`. */
  keepsArgs = false
  /** For `reroute`: where it was sent last, and its shard key. */
  sentTo: object | undefined
  shard: string | undefined
  /** Rises with each request that is made. */
  readonly number = ++made
  /** Its id and place in the session that holds it, and the functions and streams that it passed. */
  id = 0
  start = 0
  end = 0
  exported: number[] | undefined
  #unwatch: (() => void) | undefined

  constructor(
    /** A method's name, or the id of a passed function. */
    public target: string | number,
    public args: unknown[] | Packed,
    readonly timeout: number,
    /** Missing for a one-way message. */
    readonly onResult: ((value: unknown) => void) | undefined,
    readonly onError: (error: KiteError) => void,
  ) {
    this.remaining = timeout
    this.deadline = timeout ? performance.now() + timeout : Infinity
  }

  get label(): string {
    return typeof this.target === 'string' ? `"${this.target}"` : 'a passed function'
  }

  /** Ties the request to a signal. Returns false if that has cancelled it already. */
  watch(signal: AbortSignal): boolean {
    this.signal = signal
    if (signal.aborted) this.abandon('cancelled')
    else this.#unwatch = onAbort(signal, () => this.abandon('cancelled'))
    return !signal.aborted
  }

  /** Fixes the arguments as they are now, for sending later. Throws if they cannot travel. */
  freeze(encoding: Encoding): Packed {
    if (!(this.args instanceof Packed)) this.args = freeze(this.args, encoding, 'args')
    return this.args
  }

  /** Brings `remaining` up to date after a wait. Returns false if the time is up and the request has failed. */
  refresh(beforeFailing?: () => void): boolean {
    if (!this.timeout) return true
    this.remaining = Math.ceil(this.deadline - performance.now())
    if (this.remaining > 0) return true
    beforeFailing?.()
    this.abandon('timeout')
    return false
  }

  succeed(value: unknown): void {
    this.#unwatch?.()
    this.onSettled?.()
    this.onResult?.(value)
  }

  fail(error: KiteError): void {
    this.holder = undefined
    if (!error.mayHaveRun && this.reroute?.(this, error)) return
    this.#unwatch?.()
    this.onSettled?.()
    this.onError(surface(error, this.target))
  }

  abandon(type: 'timeout' | 'cancelled'): void {
    const mayHaveRun = this.holder?.withdraw(this, type) ?? false
    const what = type === 'timeout' ? `timed out after ${this.timeout} ms${this.hint}` : 'was cancelled'
    const cause: unknown =
      type === 'cancelled'
        ? this.signal?.reason
        : this.unheard
          ? refusal('disconnect', 'The other end was not heard from')
          : undefined
    this.reroute = undefined
    this.fail(casualty(`The call to ${this.label} ${what}`, { type, mayHaveRun, cause }))
  }
}

/** Times out any number of requests with one timer, set for the earliest deadline. */
export class Deadlines {
  #timer: Timer | undefined
  #next = Infinity

  constructor(
    readonly requests: { values(): Iterable<Request> },
    readonly unref = false,
  ) {}

  watch(deadline: number): void {
    if (deadline >= this.#next) return
    clearTimeout(this.#timer)
    this.#next = deadline
    this.#timer = after(Math.ceil(deadline - performance.now()), () => this.#sweep(), this.unref)
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#next = Infinity
  }

  #sweep(): void {
    const now = performance.now()
    let next = Infinity
    let count = 0
    this.#next = Infinity
    for (const request of this.requests.values()) {
      count++
      if (request.deadline <= now) request.abandon('timeout')
      else next = Math.min(next, request.deadline)
    }
    // A sweep reads every request, so a long table is swept less often.
    this.watch(Math.max(next, now + count / 1000))
  }
}
