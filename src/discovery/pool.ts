import type { Request } from '../calls/request.js'
import type { Uplink } from '../connection/uplink.js'
import type { Log } from '../report/logger.js'
import type { Listing, Query } from '../wire/registry.js'
import type { PeerDiallers } from './peer-diallers.js'
import { type Strategy, shardCost } from './strategy.js'
import { Watch, type WatchListener } from './watch.js'

/** A kite that a query may be sent to. */
interface Member {
  listing: Listing
  /** False once kontrol has dropped it. It stays a member for as long as a session with it may live. */
  listed: boolean
}

/** Any kite that has a link is preferred to one whose session waits to resume. */
const SUSPENDED = 1e9

/** The kites behind one query, shared by all peers that were made from it. */
export class Pool implements WatchListener {
  readonly #watch: Watch
  readonly #diallers: Pick<PeerDiallers, 'find'>
  #members: Member[] = []
  /** Where the next search starts, so that equals take turns. */
  #turn = 0
  #used = true
  #closed = false

  constructor(query: Query, uplink: Uplink, diallers: Pick<PeerDiallers, 'find'>, log: Log) {
    this.#diallers = diallers
    this.#watch = new Watch(uplink, log, { query }, this)
  }

  get closed(): boolean {
    return this.#closed
  }

  /** The kites that are listed, or still in a session. */
  get members(): Listing[] {
    return this.#members.map(({ listing }) => listing)
  }

  /** The kites that kontrol lists. */
  get listed(): Listing[] {
    return [...this.#watch.known.values()]
  }

  /** See `Watch.sync`. */
  sync(): Promise<void> {
    return this.#watch.sync()
  }

  /** Chooses the member with the lowest cost. A sharded call goes by rendezvous hashing, and waits for its owner to resume. */
  choose(strategy: Strategy, { shard, tried }: Request, only?: ReadonlySet<string>): Listing | undefined {
    const members = this.#members
    const count = members.length
    const first = strategy === 'random' ? Math.floor(Math.random() * count) : this.#turn
    let best: Listing | undefined
    let lowest = Infinity
    for (let step = 0; step < count && lowest > 0; step++) {
      const index = (first + step) % count
      const { listing, listed } = members[index] as Member
      const dialler = this.#diallers.find(listing.id)
      if (dialler?.connection?.draining || tried?.includes(listing.id) || only?.has(listing.id) === false) continue
      let cost = dialler && dialler.state !== 'open' && (dialler.connection || !listed) ? SUSPENDED : 0
      if (shard !== undefined) cost = 1 + shardCost(listing.id, shard)
      else if (strategy === 'least-busy' && count > 1) cost += dialler?.load ?? 0
      if (cost >= lowest) continue
      best = listing
      lowest = cost
      this.#turn = index + 1
    }
    return best
  }

  markUsed(): void {
    this.#used = true
  }

  /** Whether none of its kites is in a session, and nobody has used it since this was last asked. */
  stayedIdle(): boolean {
    const idle = !this.#used && !this.#members.some(({ listing }) => this.#diallers.find(listing.id))
    this.#used = false
    return idle
  }

  added(listing: Listing): void {
    if (this.#diallers.find(listing.id) && this.#find(listing)) this.updated(listing)
    else this.#members.push({ listing, listed: true })
  }

  updated(listing: Listing): void {
    Object.assign(this.#find(listing) ?? {}, { listing, listed: true })
  }

  removed(listing: Listing): void {
    Object.assign(this.#find(listing) ?? {}, { listed: false })
    this.#prune()
  }

  /** The session with this kite is over. */
  parted(id: string): void {
    if (!this.#watch.known.has(id)) this.#prune()
  }

  close(): void {
    this.#closed = true
    this.#watch.cancel()
  }

  /** Forgets the kites that are neither listed nor in a session. */
  #prune(): void {
    this.#members = this.#members.filter(({ listing, listed }) => listed || this.#diallers.find(listing.id))
  }

  #find({ id }: Listing): Member | undefined {
    return this.#members.find(({ listing }) => listing.id === id)
  }
}
