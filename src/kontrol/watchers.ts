import { release } from '../calls/imports.js'
import type { Connection } from '../connection/connection.js'
import type { Extension } from '../server/extension.js'
import { randomId } from '../wire/description.js'
import { closedHere, type KiteError, refusal } from '../wire/error.js'
import { overLimit } from '../wire/limits.js'
import type { Entry, Registry, Selector } from './registry.js'

/** Gives an entry as this asker may see it, or nothing. */
type Show = (entry: Entry) => Promise<object | undefined>

type Handler = (event: object) => unknown

/** Changes that wait for a slow `authorize` hook, in one watcher. */
const MAX_BEHIND = 100_000

/** Sends one client the changes to one query, in order, leaving out the kites that it may not see. */
class Watcher {
  readonly id = randomId()
  /** Resolves when every change so far has been sent. */
  sent: Promise<unknown>
  readonly snapshot: Promise<object[]>
  readonly #shown = new Set<string>()
  readonly #unwatch: () => void
  #behind = 0
  #stopped = false

  constructor(
    readonly connection: Connection,
    registry: Registry,
    selector: Selector,
    readonly show: Show,
    readonly handler: Handler,
  ) {
    this.snapshot = showAll(registry.find(selector), show, this.#shown)
    this.sent = this.snapshot.catch(() => {})
    this.#unwatch = registry.watch(selector, (before, after) => {
      if (++this.#behind > MAX_BEHIND) this.#lostTrack()
      this.sent = this.sent.then(() => this.#send((after ?? before) as Entry, !!after)).catch(() => this.#lostTrack())
    })
  }

  stop(): void {
    this.#stopped = true
    this.#unwatch()
    release(this.handler)
  }

  async #send(entry: Entry, present: boolean): Promise<void> {
    const { id } = entry.info
    const shown = present && !this.#stopped ? await this.show(entry) : undefined
    this.#behind--
    if (this.#stopped || !(shown || this.#shown.delete(id))) return
    if (shown) this.#shown.add(id)
    const result = shown
      ? { action: 'REGISTER', ...shown }
      : { action: 'DEREGISTER', kite: entry.info, url: '', token: '' }
    Promise.resolve(this.handler({ err: null, result })).catch((error: KiteError) => {
      if (error.isLocal && !this.#stopped) this.#lostTrack()
    })
  }

  /** A change that cannot be delivered would leave a gap. A new session starts from a new snapshot. */
  #lostTrack(): void {
    this.connection.close(refusal('requestLimitError', 'The watcher fell too far behind'))
  }
}

export async function showAll(entries: Entry[], show: Show, shownIds?: Set<string>): Promise<object[]> {
  const all = await Promise.all(entries.map(show))
  for (const [at, entry] of entries.entries()) if (all[at]) shownIds?.add(entry.info.id)
  return all.filter((shown) => shown !== undefined)
}

/** The watchers of each connection. They end with it. */
export class Watchers implements Extension {
  readonly #byConnection = new Map<Connection, Map<string, Watcher>>()

  constructor(
    readonly registry: Registry,
    readonly limit: number,
  ) {}

  get size(): number {
    return [...this.#byConnection.values()].reduce((sum, watchers) => sum + watchers.size, 0)
  }

  async add(
    connection: Connection,
    selector: Selector,
    show: Show,
    handler: Handler,
  ): Promise<{ kites: object[]; watcherID: string }> {
    const watchers = this.#byConnection.get(connection) ?? new Map<string, Watcher>()
    if (connection.state === 'ended') throw closedHere()
    if (watchers.size >= this.limit) throw overLimit('circuits', `${this.limit} watchers are open`)
    const watcher = new Watcher(connection, this.registry, selector, show, handler)
    this.#byConnection.set(connection, watchers.set(watcher.id, watcher))
    return { kites: await watcher.snapshot, watcherID: watcher.id }
  }

  cancel(connection: Connection, id: string): void {
    const watchers = this.#byConnection.get(connection)
    watchers?.get(id)?.stop()
    watchers?.delete(id)
  }

  async flushed(connection: Connection): Promise<void> {
    await Promise.all([...(this.#byConnection.get(connection)?.values() ?? [])].map(({ sent }) => sent))
  }

  ended(connection: Connection): void {
    for (const watcher of this.#byConnection.get(connection)?.values() ?? []) watcher.stop()
    this.#byConnection.delete(connection)
  }
}
