import type { Context } from '../kite/api.js'
import type { CommonOptions, Demanded, Presented } from '../kite/options.js'
import type { Platform } from '../kite/platform.js'
import type { LimitOptions } from '../limits/options.js'
import type { Site } from '../link/site.js'
import type { Listening } from '../link/transport.js'
import type { Revoked } from '../rights/listener-guard.js'
import type { TenantOptions } from '../rights/tenants.js'
import type { Identity } from '../wire/description.js'
import type { Untyped } from '../wire/untyped.js'

/** The options of everything that listens. */
export interface ListenerOptions<Client = Untyped, Id = Identity>
  extends CommonOptions<Context<Id, Client>>,
    LimitOptions,
    TenantOptions<Id> {
  /** What it demands of kites. Left out, it is open on loopback and refuses to start on any other address. */
  auth?: Demanded<Id>
  /** What it presents to a kite that has logged in, and demands credentials of it. Never a kite.key. */
  credentials?: Exclude<Presented, true>
  /** The address that a bare port binds. Default 127.0.0.1. */
  host?: string
  /** The port that `listen()` binds when it is given none. Default: any free one. */
  port?: number
  /** Pages that may connect, such as `https://app.example.com` or `file://`, besides its own. `*` allows all. */
  origins?: readonly string[]
  /** Further names under which it may be reached while it is open on loopback, as behind a reverse proxy. */
  hosts?: readonly string[]
  /** Withdraws credentials: asked at each login, renewal and HTTP request, and of everyone by `recheck()`. */
  revoked?: Revoked
  /** `false` turns away kite.js, Go kite, rope and dnode. Default true. */
  olderKites?: boolean
}

/** An HTTP server of Node's, of any version. The second member of each tells it from a plain TCP server, and is never called. */
export type HttpServer = { address(): { address: string } | string | null } & (
  | { closeAllConnections(): void }
  | { updateSettings(settings: never): void }
)

/** @internal */
export interface ServerPlatform extends Platform {
  attach(server: HttpServer, path: string, site: Site): Listening
  /** In bytes. */
  heapLimit(): number
  sha256(bytes: Uint8Array): Uint8Array
  /** Whose the local kite.key is. */
  localUsername?(): string
}
