import type { Connection } from '../connection/connection.js'
import { Guard } from '../connection/guard.js'
import type { Settings } from '../connection/settings.js'
import type { Kite, KiteOptions } from '../kite/api.js'
import { localSideOf } from '../kite/kite.js'
import type { Platform } from '../kite/platform.js'
import { noop } from '../link/time.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { Acceptor } from './acceptor.js'
import type { Extension, InsideKite } from './extension.js'
import type { ListenerOptions } from './options.js'
/** Makes the kites that act for older kites and for HTTP callers. Their connections are hidden from the application. */
export class InsideKites implements Extension {
  readonly #kites = new Map<Connection, Kite>()
  readonly #acceptor: Acceptor
  readonly #platform: Pick<Platform, 'pair' | 'kite'>
  readonly #shared: KiteOptions

  constructor(
    acceptor: Acceptor,
    platform: Pick<Platform, 'pair' | 'kite'>,
    settings: Settings,
    options: ListenerOptions,
  ) {
    const { limits, timeout, log: logger } = settings
    const { tls, transports } = options
    this.#acceptor = acceptor
    this.#platform = platform
    this.#shared = { limits, timeout, tls, transports, logger, logLevel: 'warning', register: false }
  }

  /** Whoever asks for the kite holds it to the expiry of its identity, and to revocation. */
  make(info: Partial<KiteInfo>, identity: Identity | undefined): InsideKite {
    const [near, transport] = this.#platform.pair()
    const kite = this.#platform.kite({ ...info, ...this.#shared, transport, auth: { type: 'inside', key: '' } })
    const inside = { kite, connection: undefined as Connection | undefined }
    const enrol = (connection: Connection): void => {
      inside.connection = connection
      this.#kites.set(connection, kite)
    }
    const guard = identity && new Guard(() => ({ ...identity, expiresAt: undefined }), noop)
    this.#acceptor.accept(near, { internal: true, enrol, ...(guard && { guard }) })
    return inside
  }

  /** The far ends of its sessions are in this process too. */
  heldFor(connection: Connection): number {
    const kite = this.#kites.get(connection)
    return kite ? [...localSideOf(kite).endpoint.connections].reduce((sum, { heldBytes }) => sum + heldBytes, 0) : 0
  }

  ended(connection: Connection): void {
    this.#kites.delete(connection)
  }
}
