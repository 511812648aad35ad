import type { Listing, Query } from '../../wire/registry.js'
import type { Host } from '../host.js'
import type { Route } from '../route.js'
import type { Uplink } from '../uplink.js'
import { Watch, type WatchListener } from './watch.js'

/** A kite that a query may be sent to. */
export interface Member {
  listing: Listing
  /** False once kontrol has dropped it. It stays a member for as long as a session with it may live. */
  listed: boolean
}

/** The kites behind one query, shared by all peers that were made from it. */
export class Roster implements WatchListener {
  members: Member[] = []
  /** Where the next search starts, so that equals take turns. */
  turn = 0
  used = true
  closed = false
  readonly watch: Watch

  constructor(
    host: Host,
    uplink: Uplink,
    readonly query: Query,
    readonly routes: ReadonlyMap<string, Route>,
  ) {
    this.watch = new Watch(host, uplink, { query }, this)
  }

  added(listing: Listing): void {
    if (this.routes.has(listing.id) && this.#find(listing)) this.updated(listing)
    else this.members.push({ listing, listed: true })
  }

  updated(listing: Listing): void {
    Object.assign(this.#find(listing) ?? {}, { listing, listed: true })
  }

  removed(listing: Listing): void {
    Object.assign(this.#find(listing) ?? {}, { listed: false })
    this.prune()
  }

  /** Forgets the kites that are neither listed nor in a session. */
  prune(): void {
    this.members = this.members.filter(({ listing, listed }) => listed || this.routes.has(listing.id))
  }

  close(): void {
    this.closed = true
    this.watch.cancel()
  }

  #find({ id }: Listing): Member | undefined {
    return this.members.find(({ listing }) => listing.id === id)
  }
}
