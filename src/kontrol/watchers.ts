import { release } from '../calls/imports.js'
import type { Connection } from '../connection/connection.js'
import type { Account } from '../limits/account.js'
import type { Extension } from '../listener/extension.js'
import { runAll } from '../util/run-all.js'

import { closedHere } from '../wire/error.js'
import { overLimit } from '../wire/limits.js'
import type { Entry } from './entry.js'
import type { KontrolServerParts } from './parts.js'
import { RegistryWatcher, type WatchRequest } from './watcher.js'

type Dependencies = Pick<KontrolServerParts, 'settings' | 'limiter' | 'registry' | 'access'>

/** The watchers of each connection. They end with it. */
export class Watchers implements Extension {
  readonly #parts: Dependencies
  readonly #byConnection = new Map<Connection, { account: Account; byId: Map<unknown, RegistryWatcher> }>()

  constructor(parts: Dependencies) {
    this.#parts = parts
  }

  get size(): number {
    return [...this.#byConnection.values()].reduce((sum, { byId }) => sum + byId.size, 0)
  }

  async add(
    connection: Connection,
    request: WatchRequest,
    matches: Entry[],
  ): Promise<{ kites: object[]; watcherID: string }> {
    const { settings, limiter, registry } = this.#parts
    const limit = settings.limits.circuits
    const watchers = this.#byConnection.get(connection) ?? { account: limiter.accountOf(connection), byId: new Map() }
    try {
      if (connection.state === 'ended') throw closedHere()
      if (watchers.byId.size >= limit) throw overLimit('circuits', `${limit} watchers are open`)
      watchers.account.take('watchers')
    } catch (error) {
      release(request.handler)
      throw error
    }
    const watcher = new RegistryWatcher(connection, watchers.account.turns, registry, request, matches)
    watchers.byId.set(watcher.id, watcher)
    this.#byConnection.set(connection, watchers)
    watcher.snapshot.catch(() => this.cancel(connection, watcher.id))
    return { kites: await watcher.snapshot, watcherID: watcher.id }
  }

  cancel(connection: Connection, id: unknown): void {
    const watchers = this.#byConnection.get(connection)
    watchers?.byId.get(id)?.stop()
    if (watchers?.byId.delete(id)) watchers.account.give('watchers')
  }

  async flushed(connection: Connection): Promise<void> {
    await Promise.all(this.#of(connection).flatMap((watcher) => (watcher.behind ? [watcher.sent] : [])))
  }

  heldFor(connection: Connection): number {
    return this.#of(connection).reduce((sum, watcher) => sum + watcher.heldBytes, 0)
  }

  async recheck(connection: Connection): Promise<void> {
    if (this.#parts.access.varies) await runAll(this.#of(connection), (watcher) => watcher.recheck(), 1)
  }

  ended(connection: Connection): void {
    for (const { id } of this.#of(connection)) this.cancel(connection, id)
    this.#byConnection.delete(connection)
  }

  #of(connection: Connection): RegistryWatcher[] {
    return [...(this.#byConnection.get(connection)?.byId.values() ?? [])]
  }
}
