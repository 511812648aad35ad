import { after, type Timer } from '../util/time.js'
import { asRefusal, isFinal, KiteError, markFinal } from '../wire/error.js'
import { overLimit } from '../wire/limits.js'
import type { Encoding } from '../wire/packed.js'
import { Deadlines } from './deadlines.js'
import type { Request, RequestHolder } from './request.js'

/** A bounded queue of calls that have nowhere to go yet. Their timeouts and signals still apply. */
export class Waiting implements RequestHolder {
  readonly #requests = new Set<Request>()
  readonly #deadlines = new Deadlines(this.#requests)
  #bytes = 0
  #stay: Timer | undefined

  constructor(
    readonly encoding: Encoding & { readonly unref?: boolean },
    /** What they are waiting for, for the message of a timeout. */
    readonly reason: () => string,
  ) {}

  get size(): number {
    return this.#requests.size
  }

  add(request: Request): void {
    try {
      const { calls, replayBytes } = this.encoding.limits
      const limit = this.size >= calls ? 'calls' : this.#bytes >= replayBytes && 'replayBytes'
      if (limit) throw overLimit(limit, `Too many calls are waiting: ${this.reason()}`)
      this.#bytes += request.freeze(this.encoding).bytes.length
    } catch (error) {
      request.fail(asRefusal('sendError', error))
      return
    }
    request.holder = this
    this.#requests.add(request)
    this.#deadlines.watch(request)
    if (this.encoding.unref && !request.timeout) this.#keepProcess()
  }

  withdraw(request: Request): boolean {
    this.#forget(request)
    request.unacknowledged = true
    request.hint = `: ${this.reason()}`
    return false
  }

  /** In the order in which they were made. */
  values(): Request[] {
    return [...this.#requests].sort((a, b) => a.number - b.number)
  }

  /** Takes one out. Returns false if it has left already, or its time is up. */
  take(request: Request): boolean {
    if (request.holder === this && !request.refresh()) request.abandon('timeout')
    if (request.holder !== this) return false
    this.#forget(request)
    request.holder = undefined
    return true
  }

  /** Hands on, in order, each call that still has time. */
  flush(send: (request: Request) => void): void {
    for (const request of this.values()) if (this.take(request)) send(request)
  }

  reject(error: KiteError): void {
    const { type, message, cause } = error
    this.flush((request) =>
      request.fail(markFinal(new KiteError(message, { type, mayHaveRun: false, cause }), isFinal(error))),
    )
  }

  /**
   * Under `unref`, keeps the process alive for waiting requests that have no timeout, and so no timer of their own. Calls
   * keep it alive for as long as they wait, and one-way messages for one `handshakeTimeout`.
   */
  #keepProcess(): void {
    this.#stay ??= after(this.encoding.limits.handshakeTimeout, () => {
      this.#stay = undefined
      if ([...this.#requests].some(({ onResult }) => onResult)) this.#keepProcess()
    })
  }

  #forget(request: Request): void {
    this.#requests.delete(request)
    this.#bytes -= request.freeze(this.encoding).bytes.length
    if (this.size) return
    this.#deadlines.stop()
    clearTimeout(this.#stay)
    this.#stay = undefined
  }
}
