import type { Connection } from '../connection/connection.js'
import type { Connections, ConnectionsObserver } from '../connection/connections.js'
import type { Guard } from '../connection/guard.js'
import type { Settings } from '../connection/settings.js'
import type { Kite } from '../kite/api.js'
import type { FaceOf } from '../kite/context.js'
import type { Page } from '../link/site.js'
import type { MethodTable } from '../methods/table.js'
import type { Identity, KiteInfo } from '../wire/description.js'
/** A part of a listener. It hears of every connection, and may take a hand in each stage of the listener's life. */
export interface Extension extends ConnectionsObserver {
  /** What `listen` waits for. */
  readonly starting?: Promise<void>
  /** Runs after each `listen`. */
  listening?(url: string): Promise<void>
  /** Finds what answers a plain HTTP request. See `Site`. */
  route?(path: string, shared: boolean): Page | undefined
  /** Its last word on an authenticated connection, before that is linked. Throws to refuse. */
  admit?(connection: Connection): Promise<void>
  /** A drain has begun. */
  draining?(): Promise<void>
  /** Whether a drain must go on, besides for calls. */
  busy?(): boolean
  close?(): unknown
}

/** What a listener offers its extensions. Each picks the few that it needs. */
export interface ListenerParts {
  readonly settings: Settings
  readonly methods: MethodTable<Connection>
  readonly connections: Connections
  readonly guard: Guard | undefined
  readonly faceOf: FaceOf
  /** A kite within this process, connected to this listener as this identity, and hidden from the application. */
  kiteInside(info: Partial<KiteInfo>, identity: Identity | undefined): Kite
}
