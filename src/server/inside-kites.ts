import type { Connection } from '../connection/connection.js'
import { Guard } from '../connection/guard.js'
import type { Settings } from '../connection/settings.js'
import type { Kite, KiteOptions } from '../kite/api.js'
import { localSideOf } from '../kite/kite.js'
import type { Platform } from '../kite/platform.js'
import { noop } from '../link/time.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import type { Acceptor } from './acceptor.js'
import type { Accounts } from './accounts.js'
import type { Extension, InsideKite } from './extension.js'
import { type Meter, MeteredLink } from './metered-link.js'
import type { ListenerOptions } from './options.js'
import type { Refusals } from './refusals.js'

/** Makes the kites that act for older kites and for HTTP callers. Their connections are hidden from the application. */
export class InsideKites implements Extension, Meter {
  readonly #kites = new Map<Connection, Kite>()
  readonly #acceptor: Acceptor
  readonly #accounts: Accounts
  readonly #refusals: Refusals
  readonly #platform: Pick<Platform, 'pair' | 'kite'>
  readonly #shared: KiteOptions

  constructor(
    { acceptor, accounts, refusals }: { acceptor: Acceptor; accounts: Accounts; refusals: Refusals },
    platform: Pick<Platform, 'pair' | 'kite'>,
    settings: Settings,
    options: ListenerOptions,
  ) {
    const { limits, timeout, log: logger } = settings
    const { tls, transports } = options
    this.#acceptor = acceptor
    this.#accounts = accounts
    this.#refusals = refusals
    this.#platform = platform
    this.#shared = { limits, timeout, tls, transports, logger, logLevel: 'warning', register: false }
  }

  /** Whoever asks for the kite holds it to the expiry of its identity, and to revocation. */
  make(info: Partial<KiteInfo>, identity: Identity | undefined): InsideKite {
    const accounts = this.#accounts
    const share = accounts.shareFor(identity, !!identity)
    const clocks = { newcomers: share, strangers: share }
    const [near, far] = this.#platform.pair()
    // What it reads comes from others too, and takes the same event loop.
    const transport = new MeteredLink(far, clocks, this)
    const kite = this.#platform.kite({ ...info, ...this.#shared, transport, auth: { type: 'inside', key: '' } })
    const inside = { kite, connection: undefined as Connection | undefined }
    const enrol = (connection: Connection): void => {
      inside.connection = connection
      this.#kites.set(connection, kite)
      transport.serve(connection, accounts.shareOf(connection))
      accounts.hold(transport)
    }
    localSideOf(kite).endpoint.settings.pace = transport
    const guard = identity && new Guard(() => ({ ...identity, expiresAt: undefined }), noop)
    this.#acceptor.accept(near, { internal: true, enrol, ...(guard && { guard }) }, clocks)
    return inside
  }

  grew(_: MeteredLink, bytes: number): void {
    this.#accounts.grew(bytes)
  }

  closed(link: MeteredLink): void {
    this.#accounts.release(link)
  }

  /** The far ends of its sessions are in this process too. */
  heldFor(connection: Connection): number {
    const kite = this.#kites.get(connection)
    return kite ? [...localSideOf(kite).endpoint.connections].reduce((sum, { heldBytes }) => sum + heldBytes, 0) : 0
  }

  ended(connection: Connection, error: KiteError): void {
    // Each of its calls was another request from outside.
    const kite = this.#kites.get(connection)
    if (kite) this.#refusals.others(error, kite.stats().pendingCalls - 1)
    this.#kites.delete(connection)
  }
}
