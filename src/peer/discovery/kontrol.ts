import { soon } from '../../link/time.js'
import { type Credentials, randomId } from '../../wire/description.js'
import { isRecord, type KiteError, refusal } from '../../wire/error.js'
import { type Listing, type Query, toQuery } from '../../wire/registry.js'
import { call } from '../caller.js'
import { Emitter } from '../emitter.js'
import type { Host } from '../host.js'
import type { Kite } from '../kite.js'
import type { KiteOptions } from '../options.js'
import type { Untyped } from '../remote.js'
import type { Uplink } from '../uplink.js'
import { getKites, Watch } from './watch.js'

/** What to look up. */
export interface Lookup {
  /** Default: every kite that the caller may see. */
  query?: Query
  /** Passed to the `kite.who` of a matching kite, which answers with the query to use instead. */
  who?: unknown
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
  /** For `cancelWatcher`. It stays the same across reconnects. */
  watcherID: string
}

export interface KontrolParts {
  kite: Kite
  host: Host
  uplink: Uplink
  options: KiteOptions
}

export const notFound = (query: Query): KiteError => refusal('peerNotFound', `No kite matches ${JSON.stringify(query)}`)

function toRequest(lookup: Lookup): { query: Query; who?: unknown } {
  const stray = Object.keys(lookup).find((key) => key !== 'query' && key !== 'who')
  if (stray) throw refusal('argumentError', `A lookup is written { query: { ${stray} } }`)
  return { query: toQuery(lookup.query ?? {}), ...(lookup.who !== undefined && { who: lookup.who }) }
}

/** Gives a fresh token at each use, after the one in the listing. Without that one, the kite needs none. */
export function tokenSource(
  parts: Pick<KontrolParts, 'host' | 'uplink'>,
  listing: Listing,
): (() => Promise<Credentials>) | undefined {
  const { methods: _methods, url: _url, token, ...query } = listing
  if (!token) return undefined
  const fetch = (): Promise<unknown> => call(parts.host, parts.uplink, 'getToken', [{ ...query, force: true }])
  return async () => ({ type: 'token', key: parts.uplink.channel ? String(await fetch()) : token })
}

/** The client of kontrol, which knows which kites exist. */
export class Kontrol {
  /** The kite that talks to kontrol. */
  readonly kite: Kite
  readonly #parts: KontrolParts
  readonly #watches = new Map<string, Watch>()
  #registration: (() => Promise<unknown>) | undefined

  /** @internal */
  constructor(parts: KontrolParts) {
    this.kite = parts.kite
    this.#parts = parts
  }

  /** The kites that match. */
  async fetchKites(lookup: Lookup = {}): Promise<Listing[]> {
    return (await getKites(this.#parts.host, this.#parts.uplink, toRequest(lookup))).kites
  }

  /** One kite that matches. Rejects with `peerNotFound` if there is none. */
  async fetchKite(lookup: Lookup = {}): Promise<Listing> {
    const [first] = await this.fetchKites(lookup)
    if (!first) throw notFound(lookup.query ?? {})
    return first
  }

  /** Follows the kites that match, with no gap or double, across reconnects too. */
  async watchKites(lookup: Lookup = {}): Promise<Watcher> {
    const { host, uplink } = this.#parts
    const request = toRequest(lookup)
    await uplink.whenOpen(host.timeout)
    const changes = new Emitter<ChangeEvents>(host.log)
    const watcherID = randomId()
    let live = false
    const watch = new Watch(host, uplink, request, {
      added: (listing) => live && changes.emit('register', listing),
      removed: (listing) => live && changes.emit('deregister', listing),
    })
    changes.listening = () => {
      changes.listening = undefined
      soon(() => {
        live = true
        for (const listing of [...watch.known.values()])
          if (this.#watches.has(watcherID)) changes.emit('register', listing)
      })
    }
    await watch.sync().catch((error) => {
      watch.cancel()
      throw error
    })
    this.#watches.set(watcherID, watch)
    return { changes, watcherID }
  }

  /** Ends a watch. No event follows. */
  async cancelWatcher(watcherID: string): Promise<void> {
    this.#watches.get(watcherID)?.cancel()
    this.#watches.delete(watcherID)
  }

  /** A kite that dials a listed kite at its own address, with tokens from this kontrol. Close it when done. */
  createKite<T = Untyped>(listing: Listing, options: KiteOptions = {}): Kite<T> {
    if (!listing.url)
      throw refusal('peerNotFound', `"${listing.name}" has no address of its own. Call it with kite.peer(id)`)
    const { tls, transports, logger, logLevel } = this.#parts.options
    const auth = tokenSource(this.#parts, listing)
    return this.#parts.host.platform.kite({ tls, transports, logger, logLevel, auth, ...options, url: listing.url })
  }

  /** Lists this kite under an address at which it can be dialled, and again after each reconnect. */
  async register(address: string | { url: string; methods?: string[] }): Promise<void> {
    const { host, uplink } = this.#parts
    const entry = isRecord(address) ? address : { url: address }
    const again = (): void => {
      this.#registration?.().catch((error) => host.log('warning', 'Could not register again', error))
    }
    await uplink.whenOpen(host.timeout).finally(() => {
      if (!this.#registration) uplink.on('open', again)
      this.#registration = () => call(host, uplink, 'register', [entry])
    })
    await this.#registration?.()
  }

  /** A short-lived token for the one kite that matches. */
  async getToken(query: Query): Promise<string> {
    return String(await call(this.#parts.host, this.#parts.uplink, 'getToken', [toQuery(query)]))
  }

  /** Kontrol's public key, as PEM. */
  async getKey(): Promise<string> {
    return String(await call(this.#parts.host, this.#parts.uplink, 'getKey', []))
  }

  /** Closes the kite that talks to kontrol. */
  close(): Promise<void> {
    return this.kite.close()
  }
}
