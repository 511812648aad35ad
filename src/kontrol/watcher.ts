import { release } from '../calls/imports.js'
import type { Connection } from '../connection/connection.js'
import { noop } from '../link/time.js'
import { randomId } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { asRefusal } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Entry } from './entry.js'
import type { Registry } from './registry.js'
import type { Selector } from './selector.js'

/** Gives an entry as one asker may see it, or nothing. */
export type Show = (entry: Entry) => Promise<object | undefined>

/** What a client asked to follow. */
export interface WatchRequest {
  readonly selector: Selector
  readonly show: Show
  handler(event: object): unknown
}

/** `doubted`: the kite is as it was, but the client's rights may not be. */
interface Change {
  entry: Entry
  kind: 'present' | 'gone' | 'doubted'
}

/** Changes that wait for a turn or a slow `authorize` hook, in one watcher. */
const MAX_BEHIND = 100_000
/** A watcher; each kite that it has shown; and each change that waits, which keeps its entry alive. */
const [WATCHER_BYTES, SHOWN_BYTES, CHANGE_BYTES] = [2048, 48, 512]

export async function showAll(entries: Entry[], show: Show, shownIds?: Set<string>): Promise<object[]> {
  const all = await Promise.all(entries.map(show))
  for (const [at, entry] of entries.entries()) if (all[at]) shownIds?.add(entry.info.id)
  return all.filter((shown) => shown !== undefined)
}

/** Sends one client the changes to one query, in order, leaving out the kites that it may not see. */
export class RegistryWatcher {
  readonly id = randomId()
  readonly snapshot: Promise<object[]>
  readonly #connection: Connection
  readonly #registry: Registry
  readonly #request: WatchRequest
  readonly #shown = new Set<string>()
  readonly #unwatch: () => void
  #sent: Promise<unknown>
  #behind = 0
  #behindBytes = 0
  #stopped = false

  constructor(connection: Connection, registry: Registry, request: WatchRequest, matches: Entry[]) {
    this.#connection = connection
    this.#registry = registry
    this.#request = request
    this.snapshot = showAll(matches, request.show, this.#shown)
    this.#sent = this.snapshot.catch(noop)
    this.#unwatch = registry.watch(request.selector, (before, after) =>
      this.#queue(after ? { entry: after, kind: 'present' } : { entry: before as Entry, kind: 'gone' }),
    )
  }

  /** Resolves when every change so far has been sent. */
  get sent(): Promise<unknown> {
    return this.#sent
  }

  get behind(): boolean {
    return this.#behind > 0
  }

  get heldBytes(): number {
    return WATCHER_BYTES + SHOWN_BYTES * this.#shown.size + this.#behindBytes
  }

  /** Tells the client of the kites that it may now see, or no longer. */
  async recheck(): Promise<void> {
    for (const entry of this.#registry.find(this.#request.selector)) this.#queue({ entry, kind: 'doubted' })
    await this.#sent
  }

  stop(): void {
    this.#stopped = true
    this.#unwatch()
    release(this.#request.handler)
  }

  #queue(change: Change): void {
    const bytes = CHANGE_BYTES + 32 * change.entry.methods.length
    this.#behindBytes += bytes
    this.#connection.standing.governor?.grew(bytes)
    if (++this.#behind > MAX_BEHIND) this.#lostTrack()
    this.#sent = this.#sent.then(async () => {
      await this.#send(change).catch((error) => this.#connection.close(asRefusal('disconnect', error)))
      this.#behind--
      this.#behindBytes -= bytes
    })
  }

  async #send({ entry, kind }: Change): Promise<void> {
    const { id } = entry.info
    if (!this.#stopped) await this.#connection.standing.governor?.nextTurn(this.#connection)
    const shown = kind !== 'gone' && !this.#stopped ? await this.#request.show(entry) : undefined
    if (this.#stopped || (shown ? kind === 'doubted' && this.#shown.has(id) : !this.#shown.delete(id))) return
    if (shown) this.#shown.add(id)
    const result = shown
      ? { action: 'REGISTER', ...shown }
      : { action: 'DEREGISTER', kite: entry.info, url: '', token: '' }
    Promise.resolve(this.#request.handler({ err: null, result })).catch((error: KiteError) => {
      if (error.isLocal && !this.#stopped) this.#lostTrack()
    })
  }

  /** A change that cannot be delivered would leave a gap. A new session starts from a new snapshot. */
  #lostTrack(): void {
    this.#connection.close(pastLimit('watcherBacklog', 'The watcher fell too far behind'))
  }
}
