import type { Connection } from '../connection/connection.js'
import type { Connections, ConnectionsObserver } from '../connection/connections.js'
import type { Settings } from '../connection/settings.js'
import type { Kite } from '../kite/api.js'
import type { ToPublic } from '../kite/context.js'
import type { Accounts } from '../limits/accounts.js'
import type { ConnectionLimiter } from '../limits/connection-limiter.js'
import type { Refusals } from '../limits/refusals.js'
import type { Page } from '../link/site.js'
import type { MethodTable } from '../methods/table.js'
import type { Denials } from '../rights/denials.js'
import type { ListenerGuard } from '../rights/listener-guard.js'
import type { OriginGuard } from '../rights/origins.js'
import type { Rights, RightsObserver } from '../rights/rights.js'
import type { Tenants } from '../rights/tenants.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { ListenerStats } from './stats.js'

/**
 * A feature of a listener, such as topics. It observes every connection, and has optional hooks for the listener's
 * lifecycle.
 */
export interface Extension extends ConnectionsObserver, RightsObserver {
  /** What `listen` waits for. Links and requests that come in any other way wait for it too. It must not reject. */
  readonly starting?: Promise<void>
  /** Runs after each `listen`, and when a server that was given to `attach` listens. */
  listening?(url: string): Promise<void>
  /** Runs in place of `listening` where there is no address to give, as with `accept` alone. */
  listeningWithoutAddress?(): Promise<void>
  /** Finds what answers a plain HTTP request. See `Site`. */
  route?(path: string, shared: boolean): Page | undefined
  /** A final check of an authenticated connection, before it is linked. Throws to refuse. */
  admit?(connection: Connection): Promise<void>
  /** About how much memory it holds for a connection. */
  heldFor?(connection: Connection): number

  /** The operator has asked this listener to check everyone again. */
  recheckAsked?(): Promise<void>
  /** The id of the store of topics, for the handshake. */
  readonly storeId?: string
  /** Whether other listeners stand ready to take this one's kites. */
  readonly handsOver?: boolean
  /** A drain has begun. */
  draining?(): Promise<void>
  /** Whether it has work, other than calls, that a drain must wait for. */
  busy?(): boolean
  /** The listener is about to close its connections. */
  flush?(): void
  close?(): unknown
  stats?(): Pick<ListenerStats, 'topics' | 'subscriptions' | 'published'>
}

/** A kite within this process, connected to the listener as someone who has no native kite of their own. */
export interface ProxyKite {
  readonly kite: Kite
  /** Its connection at the listener, once it has one. */
  readonly connection: Connection | undefined
}

/** What a listener offers its extensions. Each picks the few that it needs. */
export interface ListenerParts {
  readonly settings: Settings
  readonly methods: MethodTable<Connection>
  readonly connections: Connections
  readonly guard: ListenerGuard | undefined
  readonly origins: OriginGuard
  readonly toPublic: ToPublic
  readonly accounts: Accounts
  readonly limiter: ConnectionLimiter
  readonly refusals: Refusals
  readonly rights: Rights
  readonly denials: Denials
  readonly tenants: Tenants
  readonly maxBufferedBytes: number
  /** With `throughDrain`, the kite may connect and call until the listener has closed. */
  proxyKite(info: Partial<KiteInfo>, identity: Identity | undefined, throughDrain?: boolean): ProxyKite
}
