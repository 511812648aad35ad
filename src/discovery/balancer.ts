import type { Outlet } from '../calls/call.js'
import type { Request } from '../calls/request.js'
import { Waiting } from '../calls/waiting.js'
import type { Connection } from '../connection/connection.js'
import { asRefusal, type KiteError, type KiteErrorType, refusal } from '../wire/error.js'
import { type Listing, type Query, toQuery } from '../wire/registry.js'
import type { Untyped } from '../wire/untyped.js'
import { notFound } from './kontrol-calls.js'
import type { Mesh } from './mesh.js'
import type { Pool } from './pool.js'
import { STRATEGIES, type Strategy } from './strategy.js'

/** How a peer spreads its calls. */
export interface PeerOptions {
  /** Default `least-busy`. */
  strategy?: Strategy
  /** Calls with the same key go to the same kite, for as long as that is registered. */
  shardBy?(method: string, args: Untyped[]): unknown
  /** @internal The ids of the kites that may be chosen. */
  only?: ReadonlySet<string>
}

/** Failures that another kite may not share. A sharded call moves only for the first two. */
const MOVABLE: readonly KiteErrorType[] = ['disconnect', 'peerNotFound', 'requestLimitError', 'methodNotFound']

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null

/** Sends each call to one of the kites that match a query, and to another if it certainly did not run there. */
export class Balancer implements Outlet {
  readonly query: Query
  readonly #mesh: Mesh
  readonly #options: PeerOptions
  #pool: Pool
  /** Calls that found no kite, while kontrol is asked once more. */
  #waiting: Waiting | undefined

  constructor(mesh: Mesh, target: string | Query, options: PeerOptions) {
    if (options.strategy && !STRATEGIES.includes(options.strategy))
      throw new TypeError(`strategy must be one of ${STRATEGIES.join(', ')}`)
    const given = typeof target === 'string' ? { id: target } : target
    this.query = toQuery(given)
    // Empty fields are dropped, and a query that loses them all would match every kite.
    if (Object.keys(given).length && !Object.keys(this.query).length)
      throw refusal('argumentError', `peer() was given an empty ${Object.keys(given).join(' and ')}`)
    this.#mesh = mesh
    this.#options = options
    this.#pool = mesh.pool(this.query)
  }

  get connections(): Connection[] {
    return this.#current.members.flatMap(({ id }) => this.#mesh.diallers.find(id)?.connection ?? [])
  }

  canCall(method: string): boolean {
    return this.#current.members.some(
      ({ id, methods }) => this.#mesh.diallers.find(id)?.connection?.canCall(method) ?? methods.includes(method),
    )
  }

  lacks(method: string): boolean {
    return this.#current.members.some(({ methods }) => methods.length) && !this.canCall(method)
  }

  /** The kites that match now, by kontrol's word. */
  async listed(): Promise<Listing[]> {
    await this.#mesh.uplink.whenOpen(this.#mesh.settings.timeout)
    const pool = this.#current
    await pool.sync()
    return pool.listed
  }

  send(request: Request): void {
    const args = request.args as unknown[]
    const { shardBy } = this.#options
    try {
      if (shardBy) {
        const key = shardBy(request.target as string, args)
        request.shard = isPrimitive(key) ? String(key) : JSON.stringify(key)
      }
    } catch (error) {
      request.fail(asRefusal('argumentError', error))
      return
    }
    // A call that moves to another kite must arrive there as it was made.
    if (args.every(isPrimitive)) request.args = args.slice()
    else request.keepsArgs = !this.query.id
    request.reroute = this.#reroute
    if (this.#waiting?.size || !this.#place(request)) this.#wait(request)
  }

  sendTo(listing: Listing, request: Request): void {
    request.sentTo = listing.id
    if (this.#mesh.uplink.closed) request.fail(refusal('disconnect', 'The kite is closed'))
    else this.#mesh.diallers.to(listing).send(request)
  }

  get #current(): Pool {
    if (this.#pool.closed) this.#pool = this.#mesh.pool(this.query)
    this.#pool.markUsed()
    return this.#pool
  }

  #place(request: Request): boolean {
    const listing = this.#current.choose(this.#options.strategy ?? 'least-busy', request, this.#options.only)
    if (listing) this.sendTo(listing, request)
    return listing !== undefined
  }

  readonly #reroute = (request: Request, error: KiteError): boolean => {
    const kind = MOVABLE.indexOf(error.type)
    if (!request.sentTo || kind < 0 || (kind > 1 && request.shard !== undefined) || this.#mesh.uplink.halted)
      return false
    request.tried = [...(request.tried ?? []), request.sentTo]
    if (!request.refresh() || this.#place(request)) return true
    if (error.type !== 'peerNotFound') return false
    this.#failNotFound(request)
    return true
  }

  #failNotFound(request: Request): void {
    request.reroute = undefined
    request.fail(notFound(this.query))
  }

  #wait(request: Request): void {
    const { settings, uplink } = this.#mesh
    const reason = (): string => (uplink.linked ? 'kontrol has not answered' : uplink.dialler.reason)
    const waiting = this.#waiting ?? new Waiting(settings.limits, reason)
    this.#waiting = waiting
    waiting.add(request)
    void this.#mesh.lookUp(waiting, () => this.#askAgain(waiting))
  }

  /** A kite that registered just now may not have been announced yet, so no call fails on old news. */
  async #askAgain(waiting: Waiting): Promise<void> {
    let covered = waiting.size
    try {
      const pool = this.#current
      await pool.sync()
      if (pool.closed) return
      waiting.flush((request) => {
        const final = covered-- > 0
        if (this.#place(request)) return
        if (final) this.#failNotFound(request)
        else waiting.add(request)
      })
    } catch (thrown) {
      const error = asRefusal('disconnect', thrown)
      const noKontrol = `Cannot look for ${JSON.stringify(this.query)}: the other end is no router or kontrol`
      waiting.reject(error.type === 'methodNotFound' ? refusal('peerNotFound', noKontrol) : error)
    }
  }
}
