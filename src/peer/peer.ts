import type { Request } from '../calls/request.js'
import { Waiting } from '../calls/waiting.js'
import { asRefusal, type KiteError, type KiteErrorType, refusal } from '../wire/error.js'
import { freeze } from '../wire/packed.js'
import { type Listing, type Query, toQuery } from '../wire/registry.js'
import { type Outlet, send, tell, toArgs } from './caller.js'
import type { Connection } from './connection.js'
import { choose, STRATEGIES, type Strategy } from './discovery/balance.js'
import { notFound } from './discovery/kontrol.js'
import type { Mesh } from './discovery/mesh.js'
import type { Roster } from './discovery/roster.js'
import type { CallOptions, SendOptions } from './options.js'
import { createRemote, type Remote, type Untyped } from './remote.js'

/** How a peer spreads its calls. */
export interface PeerOptions {
  /** Default `least-busy`. */
  strategy?: Strategy
  /** Calls with the same key go to the same kite, for as long as that is registered. */
  shardBy?(method: string, args: Untyped[]): unknown
}

/** The outcome of a broadcast at one kite. */
export type BroadcastResult<T = Untyped> = PromiseSettledResult<T> & { kite: Listing }

/** Failures that another kite may not share. A sharded call moves only for the first two. */
const MOVABLE: readonly KiteErrorType[] = ['disconnect', 'peerNotFound', 'requestLimitError', 'methodNotFound']

const isPrimitive = (value: unknown): boolean => typeof value !== 'object' || value === null

/** A kite, or the group that matches a query, reached through the mesh. It follows the registry. */
export class Peer<T = Untyped> {
  readonly #mesh: Mesh
  readonly #query: Query
  readonly #options: PeerOptions
  readonly #outlet: Outlet
  #roster: Roster
  #remote: Remote<T> | undefined
  /** Calls that found no kite, while kontrol is asked once more. */
  #waiting: Waiting | undefined

  /** @internal */
  constructor(mesh: Mesh, target: string | Query, options: PeerOptions) {
    if (options.strategy && !STRATEGIES.includes(options.strategy))
      throw new TypeError(`strategy must be one of ${STRATEGIES.join(', ')}`)
    const given = typeof target === 'string' ? { id: target } : target
    this.#query = toQuery(given)
    // Empty fields are dropped, and a query that loses them all would match every kite.
    if (Object.keys(given).length && !Object.keys(this.#query).length)
      throw refusal('argumentError', `peer() was given an empty ${Object.keys(given).join(' and ')}`)
    this.#mesh = mesh
    this.#options = options
    this.#outlet = {
      send: (request) => this.#send(request),
      lacks: (method) => this.#current.members.some(({ listing }) => listing.methods.length) && !this.canCall(method),
    }
    this.#roster = mesh.roster(this.#query)
  }

  /** The peer's methods, as typed functions. */
  get remote(): Remote<T> {
    this.#remote ??= createRemote((method, args) => this.tell(method, args))
    return this.#remote as Remote<T>
  }

  /** The open connections to its kites. One opens at the first call to that kite. */
  get connections(): Connection[] {
    return this.#current.members.flatMap(({ listing }) => this.#mesh.routes.get(listing.id)?.channel?.connection ?? [])
  }

  /** Calls a method on one of its kites. An array is the argument list; any other value is the one argument. */
  tell<Result = Untyped>(method: string, params?: unknown, options?: CallOptions): Promise<Result> {
    return tell(this.#mesh.host, this.#outlet, method, params, options) as Promise<Result>
  }

  /** Sends a message that gets no reply. */
  send(method: string, params?: unknown, options?: SendOptions): void {
    send(this.#mesh.host, this.#outlet, method, params, options)
  }

  /** Whether any of its kites offers the method, as far as is known yet. */
  canCall(method: string): boolean {
    return this.#current.members.some(
      ({ listing }) => this.#mesh.routes.get(listing.id)?.channel?.canCall(method) ?? listing.methods.includes(method),
    )
  }

  /** Resolves once the matching kites are known. Rejects with `peerNotFound` if there is none. */
  async ready(): Promise<void> {
    if (!(await this.#listed()).length) throw notFound(this.#query)
  }

  /** Calls every matching kite, and gives one settled result for each. */
  async broadcast<Result = Untyped>(
    method: string,
    params?: unknown,
    options?: CallOptions,
  ): Promise<BroadcastResult<Result>[]> {
    const { host } = this.#mesh
    const args = freeze(toArgs(params), host.limits, 'args')
    const kites = await this.#listed()
    const results = await Promise.allSettled(
      kites.map((listing) => {
        const outlet = { ...this.#outlet, send: (request: Request) => this.#sendTo(listing, request) }
        return tell(host, outlet, method, args.unpack(), options) as Promise<Result>
      }),
    )
    return results.map((result, index) => ({ ...result, kite: kites[index] as Listing }))
  }

  get #current(): Roster {
    if (this.#roster.closed) this.#roster = this.#mesh.roster(this.#query)
    this.#roster.used = true
    return this.#roster
  }

  async #listed(): Promise<Listing[]> {
    await this.#mesh.uplink.whenOpen(this.#mesh.host.timeout)
    const { watch } = this.#current
    await watch.sync()
    return [...watch.known.values()]
  }

  #send(request: Request): void {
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
    else request.keepsArgs = !this.#query.id
    request.reroute = this.#reroute
    if (this.#waiting?.size || !this.#place(request)) this.#wait(request)
  }

  #place(request: Request): boolean {
    const member = choose(this.#current, this.#options.strategy ?? 'least-busy', request)
    if (member) this.#sendTo(member.listing, request)
    return member !== undefined
  }

  #sendTo(listing: Listing, request: Request): void {
    request.sentTo = listing.id
    if (this.#mesh.host.state === 'closed') request.fail(refusal('disconnect', 'The kite is closed'))
    else this.#mesh.route(listing).send(request)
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
    request.fail(notFound(this.#query))
  }

  #wait(request: Request): void {
    const { host, uplink } = this.#mesh
    this.#waiting ??= new Waiting(host.limits, () =>
      uplink.channel ? 'kontrol has not answered' : uplink.route.reason,
    )
    this.#waiting.add(request)
    if (!this.#mesh.lookups.has(this.#waiting)) void this.#lookUp(this.#waiting)
  }

  /** A kite that registered just now may not have been announced yet, so no call fails on old news. */
  async #lookUp(waiting: Waiting): Promise<void> {
    this.#mesh.lookups.add(waiting)
    while (waiting.size) {
      let covered = waiting.size
      try {
        const roster = this.#current
        await roster.watch.sync()
        if (roster.closed) continue
        waiting.flush((request) => {
          const final = covered-- > 0
          if (this.#place(request)) return
          if (final) this.#failNotFound(request)
          else waiting.add(request)
        })
      } catch (thrown) {
        const error = asRefusal('disconnect', thrown)
        const noKontrol = `Cannot look for ${JSON.stringify(this.#query)}: the other end is no router or kontrol`
        waiting.reject(error.type === 'methodNotFound' ? refusal('peerNotFound', noKontrol) : error)
      }
    }
    this.#mesh.lookups.delete(waiting)
  }
}
