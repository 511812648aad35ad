import { release } from '../calls/imports.js'
import type { Connection } from '../connection/connection.js'
import type { Turns } from '../limits/turns.js'
import { Queue } from '../util/queue.js'
import { runAll } from '../util/run-all.js'
import { noop, now, pause } from '../util/time.js'
import { randomId } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { asRefusal, refusal } from '../wire/error.js'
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
/** Milliseconds: a hook that fails about a change is asked again so often, and for so long. Then the connection ends. */
const [RETRY, PATIENCE] = [500, 5000]
/** Estimated bytes for a watcher, for each kite that it has shown, and for each queued change, which retains its entry. */
const [WATCHER_BYTES, SHOWN_BYTES, CHANGE_BYTES] = [2048, 48, 512]

const weightOf = ({ entry }: Change): number => CHANGE_BYTES + 32 * entry.methods.length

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
  readonly #turns: Turns
  /**
   * The queued changes, mixed with the callbacks of `sent`. They are queued because one change can fan out to many watchers.
   */
  #behind: Queue<Change | (() => void)> | undefined
  #behindBytes = 0
  #stopped = false

  constructor(connection: Connection, turns: Turns, registry: Registry, request: WatchRequest, matches: Entry[]) {
    this.#connection = connection
    this.#registry = registry
    this.#request = request
    this.snapshot = showAll(matches, request.show, this.#shown)
    this.#turns = turns
    this.#unwatch = registry.watch(request.selector, (before, after) =>
      this.#queue(after ? { entry: after, kind: 'present' } : { entry: before as Entry, kind: 'gone' }),
    )
  }

  /** Resolves when every change so far has been sent. */
  get sent(): Promise<unknown> {
    return new Promise<void>((resolve) => (this.#behind ? this.#behind.push(resolve) : resolve()))
  }

  get behind(): boolean {
    return !!this.#behind
  }

  get heldBytes(): number {
    return WATCHER_BYTES + SHOWN_BYTES * this.#shown.size + this.#behindBytes
  }

  /** Tells the client of the kites that it may now see, or no longer. */
  async recheck(): Promise<void> {
    await this.snapshot.catch(noop)
    await runAll(this.#registry.find(this.#request.selector), (entry) => this.#stopped || this.#doubt(entry))
    await this.sent
  }

  stop(): void {
    this.#stopped = true
    this.#unwatch()
    release(this.#request.handler)
  }

  /**
   * Checks whether the client may still see a kite. Only a difference is queued, as the queue asks the hook one kite at
   * a time.
   */
  async #doubt(entry: Entry): Promise<void> {
    const { id } = entry.info
    await this.#turns.next()
    const sees = !!(await this.#request.show(entry))
    const current = this.#registry.entries.get(id) === entry
    if (current && !this.#stopped && sees !== this.#shown.has(id)) this.#queue({ entry, kind: 'doubted' })
  }

  #queue(change: Change): void {
    this.#behindBytes += weightOf(change)
    if (!this.#behind) this.#turns.later(() => void this.#catchUp())
    this.#behind ??= new Queue()
    this.#behind.push(change)
    if (this.#behind.size > MAX_BEHIND) this.#lostTrack(pastLimit('watcherBacklog', 'The watcher fell too far behind'))
  }

  /** Starts in a turn, and takes another for each further change. */
  async #catchUp(): Promise<void> {
    await this.snapshot.catch(noop)
    for (let next = this.#behind?.shift(); next; next = this.#behind?.shift()) {
      if (typeof next === 'function') next()
      else {
        await this.#send(next).catch((error) => this.#connection.close(asRefusal('disconnect', error)))
        this.#behindBytes -= weightOf(next)
        if (this.#behind?.size && !this.#stopped) await this.#turns.next()
      }
    }
    this.#behind = undefined
  }

  async #send({ entry, kind }: Change): Promise<void> {
    const { id } = entry.info
    const shown = kind === 'gone' ? undefined : await this.#showPatiently(entry)
    if (this.#stopped || (shown ? kind === 'doubted' && this.#shown.has(id) : !this.#shown.delete(id))) return
    if (shown) this.#shown.add(id)
    const result = shown
      ? { action: 'REGISTER', ...shown }
      : { action: 'DEREGISTER', kite: entry.info, url: '', token: '' }
    Promise.resolve(this.#request.handler({ err: null, result })).catch((error: KiteError) => {
      if (error.isLocal && !this.#stopped) this.#lostTrack(refusal('disconnect', 'A watcher missed a change', error))
    })
  }

  async #showPatiently(entry: Entry): Promise<object | undefined> {
    const until = now() + PATIENCE
    while (!this.#stopped)
      try {
        return await this.#request.show(entry)
      } catch (error) {
        if (now() >= until) throw error
        await pause(RETRY, true)
      }
    return undefined
  }

  /** A change that cannot be delivered would leave a gap. A new session starts from a new snapshot. */
  #lostTrack(reason: KiteError): void {
    this.#connection.close(reason)
  }
}
