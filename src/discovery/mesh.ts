import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import { after, type Timer } from '../util/time.js'
import type { KiteError } from '../wire/error.js'
import type { Query } from '../wire/registry.js'
import { PeerDiallers, type Reach } from './peer-diallers.js'
import { Pool } from './pool.js'

/** The queries that one kite follows at once. The oldest that has no call waiting is dropped, and looked up afresh when it is next used. */
const MAX_POOLS = 4096

/** A kite's view of the mesh: the pool behind each query, and the route to each kite. Idle ones are closed. */
export class Mesh {
  readonly diallers: PeerDiallers
  readonly settings: Settings
  readonly #pools = new Map<string, Pool>()
  readonly #idleTimeout: number
  #stopping = false
  #sweeper: Timer | undefined

  constructor(
    reach: Reach,
    readonly uplink: Uplink,
    idleTimeout: number,
  ) {
    this.settings = reach.settings
    this.#idleTimeout = idleTimeout
    this.diallers = new PeerDiallers(reach, uplink)
  }

  /** Calls that wait for a kite, or for a link to one. */
  get waiting(): number {
    let count = this.diallers.waiting
    for (const { backlog } of this.#pools.values()) count += backlog.size
    return count
  }

  /** Whether a call that fails now has nowhere else to go. */
  get stopped(): boolean {
    return this.#stopping || !!this.uplink.halted
  }

  pool(query: Query): Pool {
    const key = JSON.stringify(query)
    let pool = this.#pools.get(key)
    if (pool) return pool
    for (const [oldest, { backlog }] of this.#pools) {
      if (this.#pools.size < MAX_POOLS) break
      if (!backlog.size) this.#drop(oldest)
    }
    pool = new Pool(query, this.uplink, this.diallers, this.settings)
    this.#pools.set(key, pool)
    this.#sweepLater()
    return pool
  }

  stop(error: KiteError): void {
    clearTimeout(this.#sweeper)
    this.#sweeper = undefined
    this.#stopping = true
    for (const key of this.#pools.keys()) this.#drop(key, error)
    this.diallers.stop(error)
    this.#stopping = false
  }

  #drop(key: string, error?: KiteError): void {
    this.#pools.get(key)?.close(error)
    this.#pools.delete(key)
  }

  #sweepLater(): void {
    if (!this.#idleTimeout || this.#sweeper || this.uplink.closed) return
    this.#sweeper = after(this.#idleTimeout, () => {
      this.#sweeper = undefined
      this.diallers.closeIdle()
      for (const [key, pool] of this.#pools) if (pool.stayedIdle()) this.#drop(key)
      if (this.#pools.size || this.diallers.size) this.#sweepLater()
    })
    // Tidying up is no reason for a process to stay.
    this.#sweeper.unref?.()
  }
}
