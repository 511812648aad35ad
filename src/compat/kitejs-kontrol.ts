import { Kontrol, type Lookup, type Watcher } from '../peer/discovery/kontrol.js'
import type { Kite, KiteEvents } from '../peer/kite.js'
import type { KiteOptions } from '../peer/options.js'
import type { Untyped } from '../peer/remote.js'
import { type Listing, toListing } from '../wire/registry.js'
import { type NodeCallback, nodeify } from './kitejs.js'

const KITE_MEMBERS = [
  'connect',
  'disconnect',
  'close',
  'ready',
  'tell',
  'ping',
  'on',
  'once',
  'getKiteInfo',
  'getToken',
  'options',
  'readyState',
]

/** The core's Kontrol with kite.js's members. They are left out of the published types. */
export class KiteJsKontrol extends Kontrol {
  override async fetchKites(lookup?: Lookup, callback?: NodeCallback): Promise<Listing[]> {
    return nodeify(
      super.fetchKites(lookup).then((listings) => listings.map((listing) => this.#actingAsKite(listing))),
      callback,
    )
  }

  override async watchKites(lookup?: Lookup): Promise<Watcher> {
    const watcher = await super.watchKites(lookup)
    const { changes } = watcher
    const emit = changes.emit.bind(changes)
    changes.emit = (event, listing) => emit(event, this.#actingAsKite({ ...listing }))
    return watcher
  }

  /** Also takes kite.js's `{ kite, token, url }`, and then waits for `connect()` as kite.js does. */
  override createKite<T = Untyped>(listing: Listing, options?: KiteOptions): Kite<T> {
    return 'kite' in listing
      ? super.createKite(toListing(listing), { autoConnect: false, ...options })
      : super.createKite(listing, options)
  }

  on(event: keyof KiteEvents, listener: () => unknown): this {
    this.kite.on(event, listener)
    return this
  }

  once(event: keyof KiteEvents, listener: () => unknown): this {
    this.kite.once(event, listener)
    return this
  }

  connect(): Promise<void> {
    return this.kite.connect()
  }

  disconnect(): Promise<void> {
    return this.kite.disconnect()
  }

  /** kite.js gives unconnected kites where we give listings. These hidden members make the kite when first used. */
  #actingAsKite(listing: Listing): Listing {
    let kite: Kite | undefined
    const { methods: _methods, url: _url, token: _token, ...info } = listing
    const member = (name: string): unknown => {
      if (name === 'getKiteInfo') return () => info
      kite ??= super.createKite(listing, { autoConnect: false })
      const value: unknown = Reflect.get(kite, name)
      return typeof value === 'function' ? value.bind(kite) : value
    }
    for (const name of KITE_MEMBERS) Object.defineProperty(listing, name, { get: () => member(name) })
    return listing
  }
}
