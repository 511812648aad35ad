import type { Watch, WatchListener } from '../discovery/watch.js'
import { Emitter } from '../report/emitter.js'
import type { Log } from '../report/logger.js'
import { soon, within } from '../util/time.js'
import type { Listing, Query } from '../wire/registry.js'

/** What to look up. */
export interface Lookup {
  /** Default: every kite that the caller may see. */
  query?: Query
  /** Passed to the `kite.who` of a matching kite, which answers with the query to use instead. */
  who?: unknown
}

/** What to watch, and for how long. */
export interface WatchOptions extends Lookup {
  /** Ends the watch. If it has yet to start, `watchKites` rejects with `cancelled`. */
  signal?: AbortSignal
}

/** The events of a watcher. */
export interface ChangeEvents {
  /** A kite matches. */
  register: [kite: Listing]
  /** It no longer does. */
  deregister: [kite: Listing]
}

/** What `watchKites` gives. */
export interface Watcher {
  /** Emits `register` for each present match once it has a listener, and then each change. */
  changes: Emitter<ChangeEvents>
  /** The matches right now, in a new array each time. Empty once the watch has ended. */
  readonly kites: Listing[]
  /** For `cancelWatcher`. It stays the same across reconnects. */
  watcherID: string
}

/** Turns a watch into the `changes` of a watcher. It is silent until it has a listener, and then starts with the present matches. */
export class Announcements implements WatchListener {
  readonly changes: Emitter<ChangeEvents>
  readonly #present: (listing: Listing) => Listing
  readonly #watch: Watch
  #state: 'unheard' | 'starting' | 'live' | 'cancelled' = 'unheard'
  #failStart: ((error: unknown) => void) | undefined

  constructor(watch: (listener: WatchListener) => Watch, log: Log, present: (listing: Listing) => Listing) {
    this.changes = new Emitter(log, () => this.#listening())
    this.#present = present
    this.#watch = watch(this)
  }

  get kites(): Listing[] {
    return this.#state === 'cancelled' ? [] : [...this.#watch.known.values()].map(this.#present)
  }

  /** Resolves when the present matches are known. */
  async start(timeout: number, late: () => Error): Promise<void> {
    const started = new Promise((resolve, reject) => {
      this.#failStart = reject
      this.#watch.sync().then(resolve, reject)
    })
    await within(timeout, started, late)
  }

  /** `error` is for a `start` that still waits. */
  cancel(error?: Error): void {
    this.#state = 'cancelled'
    this.#failStart?.(error)
    this.#watch.cancel()
  }

  added(listing: Listing): void {
    if (this.#state === 'live') this.changes.emit('register', this.#present(listing))
  }

  removed(listing: Listing): void {
    if (this.#state === 'live') this.changes.emit('deregister', this.#present(listing))
  }

  #listening(): void {
    if (this.#state !== 'unheard') return
    this.#state = 'starting'
    soon(() => {
      if (this.#state === 'starting') this.#state = 'live'
      for (const listing of [...this.#watch.known.values()]) this.added(listing)
    })
  }
}
