import type { Waiting } from '../calls/waiting.js'
import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import { after, noop, type Timer } from '../link/time.js'
import type { KiteError } from '../wire/error.js'
import type { Query } from '../wire/registry.js'
import { PeerDiallers, type Reach } from './peer-diallers.js'
import { Pool } from './pool.js'

/** The queries that one kite follows at once. The oldest is dropped, and looked up afresh when it is next used. */
const MAX_POOLS = 4096

/** A kite's view of the mesh: the pool behind each query, and the way to each kite. It lets go of what is idle. */
export class Mesh {
  readonly diallers: PeerDiallers
  readonly settings: Settings
  readonly #pools = new Map<string, Pool>()
  /** The calls of each peer that is waiting for kontrol. */
  readonly #lookups = new Set<Waiting>()
  readonly #idleTimeout: number
  #sweeper: Timer | undefined

  constructor(
    reach: Reach,
    readonly uplink: Uplink,
    idleTimeout: number,
  ) {
    this.settings = reach.settings
    this.#idleTimeout = idleTimeout
    this.diallers = new PeerDiallers(reach, uplink, (id) => {
      for (const pool of this.#pools.values()) pool.parted(id)
    })
  }

  /** Calls that wait for kontrol, or for a link to a peer. */
  get waiting(): number {
    let count = this.diallers.waiting
    for (const queue of this.#lookups) count += queue.size
    return count
  }

  pool(query: Query): Pool {
    const key = JSON.stringify(query)
    let pool = this.#pools.get(key)
    if (pool) return pool
    for (const oldest of this.#pools.keys()) {
      if (this.#pools.size < MAX_POOLS) break
      this.#drop(oldest)
    }
    pool = new Pool(query, this.uplink, this.diallers, this.settings.log)
    this.#pools.set(key, pool)
    this.#sweepLater()
    if (this.uplink.linked) pool.sync().catch(noop)
    return pool
  }

  /** Runs `ask` until no call is left in the queue, unless that is being done already. */
  async lookUp(queue: Waiting, ask: () => Promise<void>): Promise<void> {
    if (this.#lookups.has(queue)) return
    this.#lookups.add(queue)
    while (queue.size) await ask()
    this.#lookups.delete(queue)
  }

  stop(error: KiteError): void {
    clearTimeout(this.#sweeper)
    this.#sweeper = undefined
    for (const key of this.#pools.keys()) this.#drop(key)
    this.diallers.stop(error)
  }

  #drop(key: string): void {
    this.#pools.get(key)?.close()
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
