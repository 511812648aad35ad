import { backoff, now } from '../util/time.js'

/** How a kite tries again. */
export interface ReconnectOptions {
  /** Milliseconds before the first retry, at most. Default 100. */
  minDelay?: number
  /** The pause doubles up to this. Default 5,000. */
  maxDelay?: number
  /** Retries in one outage before the kite gives up. Default: no limit. */
  maxAttempts?: number
}

/**
 * The longest pauses, in milliseconds, while a session could still resume. A kite with work under way tries more often than
 * an idle one, and so gets in ahead of the crowd when a listener is back.
 */
const [BUSY_PAUSE, IDLE_PAUSE] = [250, 2000]
/** The same for an idle kite that looks for the successor of a listener that drains, and the pause between its first tries. */
const [MOVING_PAUSE, QUICK_PAUSE] = [1000, 20]

/** Credentials that come from a function are asked for afresh so many times, after pauses that double from this. */
const [LOGIN_RETRIES, LOGIN_PAUSE] = [3, 200]

/** Why a series of attempts is made. */
export interface Reason {
  /** For how many milliseconds the session that lost its link could resume. */
  readonly resumeWithin?: number
  /** How many addresses it dials in turn. Default 1. */
  readonly addresses?: number
  /** Set if the other end drains: how many attempts follow each other closely, as a balancer may pick that end again. */
  readonly quickTries?: number
  /** How many pauses it has had already. */
  readonly pauses?: number
}

/** The pauses in one series of attempts, which ends with a link. */
export class Backoff {
  /** Attempts that have failed, and that have been overdue. */
  failures = 0
  hedges = 0
  readonly #options: ReconnectOptions
  readonly #reason: Reason
  readonly #startedAt = now()
  #pauses: number
  #refusedLogins = 0

  constructor(options: ReconnectOptions = {}, reason: Reason = {}) {
    this.#options = options
    this.#reason = reason
    this.#pauses = (reason.pauses ?? 0) - (reason.quickTries ?? 0)
  }

  /** Whether the session that lost its link could still resume. */
  get resumable(): boolean {
    return now() - this.#startedAt < (this.#reason.resumeWithin ?? 0)
  }

  /** The next pause. `retryAfter` is what a full listener has asked for. */
  pause(busy: boolean, retryAfter = 0): number {
    const { minDelay = 100, maxDelay = 5000 } = this.#options
    const { resumeWithin = 0, addresses = 1, quickTries } = this.#reason
    const count = this.#pauses++
    let cap = quickTries === undefined ? Infinity : busy ? BUSY_PAUSE : MOVING_PAUSE
    // Any one address may be the first that is back, so a round of them all must fit into the time of one pause.
    const share = Math.min(IDLE_PAUSE, resumeWithin / 10) / addresses
    if (this.resumable) cap = Math.min(busy ? BUSY_PAUSE : IDLE_PAUSE, share)
    const pause = count < 0 ? QUICK_PAUSE : backoff(count, minDelay, Math.min(maxDelay, Math.max(cap, minDelay)))
    return Math.max(pause, retryAfter * (1 + Math.random()))
  }

  /** The pause before fresh credentials are tried, or undefined if enough have been refused. */
  pauseAfterRefusal(): number | undefined {
    return this.#refusedLogins < LOGIN_RETRIES ? backoff(this.#refusedLogins++, LOGIN_PAUSE, Infinity) : undefined
  }
}
