import type { Channel } from '../peer/channel.js'
import type { Stats } from '../peer/host.js'
import { collect } from '../peer/methods/collect.js'
import { Listener, type ListenerOptions, type ServerPlatform } from '../server/listener.js'
import { Access, type Authorize } from './access.js'
import { type Books, directoryMethods } from './directory.js'
import { Registry } from './registry.js'
import { Roll } from './roll.js'
import { Watchers } from './watchers.js'

/** The options of a `KontrolServer`. */
export interface KontrolServerOptions extends ListenerOptions {
  /** Widens or narrows who may register, see and call whom. */
  authorize?: Authorize
}

/** What a kontrol holds right now. */
export interface KontrolStats extends Stats {
  /** Registered kites. In a cluster, those of all routers. */
  kites: number
  watchers: number
  /** Connections and circuits that were turned away. */
  refusals: number
}

/** Kontrol alone: it knows which kites exist and where to dial them, and relays nothing. */
export class KontrolServer extends Listener {
  /** @internal */
  readonly books: Books

  /** @internal */
  constructor(options: KontrolServerOptions, platform: ServerPlatform, role: 'kontrol' | 'router' = 'kontrol') {
    super(options, platform, role)
    const { host } = this
    const registry = new Registry()
    const access = new Access(!!this.verify, options.authorize, host.log)
    const roll = new Roll(registry, access, role === 'router')
    const watchers = new Watchers(registry, host.limits.circuits)
    this.books = { registry, access, roll, watchers }
    this.role = { name: role, clustered: false }
    this.observers.push(watchers, roll)
    host.service.add(collect(directoryMethods(this.books), 'plain'), true)
  }

  override stats(): KontrolStats {
    const { registry, watchers } = this.books
    return { ...super.stats(), kites: registry.entries.size, watchers: watchers.size, refusals: this.refusals }
  }

  /** @internal */
  override admit(channel: Channel): Promise<void> {
    return this.books.roll.admit(channel)
  }
}
