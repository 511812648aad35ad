import type { Outlet } from '../calls/call.js'
import { Request, type RequestHolder } from '../calls/request.js'
import { noop } from '../util/time.js'
import { isFinal, KiteError, markFinal } from '../wire/error.js'
import type { Packed } from '../wire/packed.js'
import type { Listing } from '../wire/registry.js'
import type { Pool } from './pool.js'

/** One call of `peer.first`. It sends a copy to each kite of a pool, present or to come, until one returns a result. */
export class FirstCall implements RequestHolder {
  readonly #request: Request
  readonly #args: Packed
  readonly #pool: Pool
  readonly #outletTo: (id: string) => Outlet
  /** Stays in the pool's backlog throughout, where it hears of new kites, times out, and fails when this kite closes. */
  readonly #placeholder: Request
  /** The copies that are under way, by the id of their kite. */
  readonly #copies = new Map<string, Request>()
  /** A kite that registers again has a new listing, whether or not it has restarted. */
  readonly #tried = new WeakSet<Listing>()
  /** The runs of kites whose handler may have started, and gave no result. */
  readonly #failedRuns = new Set<string>()
  #lastFailure: KiteError | undefined
  #settled = false

  constructor(request: Request, args: Packed, pool: Pool, outletTo: (id: string) => Outlet) {
    this.#request = request
    this.#args = args
    this.#pool = pool
    this.#outletTo = outletTo
    this.#placeholder = new Request(request.target, [], request.timeout, noop, (error) => this.#fail(error))
  }

  start(): void {
    this.#request.holder = this
    this.#pool.backlog.add(this.#placeholder, {
      next: () => void this.#askNewKites(),
      patience: () => Infinity,
      giveUp: noop,
    })
    this.#askNewKites()
  }

  /** Cancels every copy that is under way. */
  withdraw(_: Request, why: 'timeout' | 'cancelled'): boolean {
    this.#settled = true
    const failure = this.#lastFailure ? `. The last failure: ${this.#lastFailure.message}` : ''
    this.#request.hint = this.#copies.size || failure ? `: no kite has answered${failure}` : this.#placeholder.hint
    this.#placeholder.holder?.withdraw(this.#placeholder, why)
    for (const copy of this.#copies.values()) copy.abandon(why)
    return this.#failedRuns.size > 0
  }

  #fail(error: KiteError): void {
    const { type, message, cause } = error
    if (type === 'timeout') this.#request.abandon(type)
    else {
      const mayHaveRun = this.withdraw(this.#request, 'cancelled')
      this.#request.fail(markFinal(new KiteError(message, { type, mayHaveRun, cause }), isFinal(error)))
    }
  }

  #askNewKites(): void {
    for (const listing of this.#pool.candidates)
      if (!this.#settled && !this.#copies.has(listing.id) && !this.#tried.has(listing) && this.#placeholder.refresh())
        this.#ask(listing)
  }

  #ask(listing: Listing): void {
    const { id } = listing
    const request = this.#request
    let run = id
    const copy: Request = new Request(
      request.target,
      this.#args.unpack() as unknown[],
      this.#placeholder.remaining,
      (result) => {
        this.#copies.delete(id)
        if (copy.target !== request.target) return this.#askNewKites()
        this.withdraw(request, 'cancelled')
        request.succeed(result)
      },
      (error) => {
        this.#copies.delete(id)
        if (error.mayHaveRun) this.#failedRuns.add(run)
        if (!error.isLocal || error.type !== 'timeout') this.#lastFailure = error
        this.#askNewKites()
      },
    )
    // Only the handshake tells which run of the kite this is. One that has been asked gets a ping in place of the call.
    copy.beforeSend = (_, { incarnation }) => {
      run = `${id} ${incarnation.instance}`
      if (this.#failedRuns.has(run)) Object.assign(copy, { target: 'kite.ping', args: [] })
    }
    copy.meta = request.meta
    // For the streams in its result.
    copy.signal = request.signal
    this.#tried.add(listing)
    this.#copies.set(id, copy)
    this.#outletTo(id).send(copy)
  }
}
