import type { Connection } from '../connection/connection.js'
import type { Kite } from '../kite/api.js'
import { partsOf } from '../kite/kite.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { ProxyKite } from '../listener/extension.js'
import { AT_ONCE, nextTask } from '../util/time.js'
import { sameRights } from '../wire/stamp.js'
import { OldConnection } from './old-connection.js'

/**
 * Closes a proxy kite once few calls are pending. They are cancelled in batches, and closing sooner would fail all in
 * one tick.
 */
function closeOnceLight(kite: Kite, before = Infinity): void {
  const { pendingCalls } = kite.stats()
  if (pendingCalls > AT_ONCE && pendingCalls < before) nextTask(() => closeOnceLight(kite, pendingCalls))
  else void kite.close()
}

/** Native kites inside the router, each acting for one connection: under its description, and with its identity. */
export class RopeProxies {
  readonly #kites = new Map<Connection, ProxyKite>()
  readonly #ids = new Set<string>()

  constructor(readonly router: Pick<KontrolServerParts, 'registrar' | 'proxyKite'>) {}

  has(id: string): boolean {
    return this.#ids.has(id)
  }

  for(connection: Connection): Kite {
    const known = this.#kites.get(connection)
    if (known) return known.kite
    const { info, identity } = connection
    // A kite that is registered itself keeps its id, so the one that makes its `run` calls needs another.
    const id =
      connection instanceof OldConnection && this.router.registrar.holderOf(info.id) !== connection
        ? info.id
        : `${info.id.slice(0, 250)}:run`
    const proxy = this.router.proxyKite({ ...info, id }, identity)
    this.#kites.set(connection, proxy)
    this.router.registrar.addProxy(connection, partsOf(proxy.kite).endpoint.settings.instance)
    return proxy.kite
      .on('open', () => {
        this.#ids.add(id)
        this.identified(connection)
      })
      .on('close', (reason) => {
        this.#ids.delete(id)
        if (this.#kites.get(connection) !== proxy) return
        // When the proxy kite is refused or closed, the connection that it acts for is closed for the same reason.
        this.#kites.delete(connection)
        connection.close(reason)
      })
  }

  /** Gives the proxy kite the new identity when its connection renews its credentials. */
  identified(connection: Connection): void {
    const { identity } = connection
    const login = this.#kites.get(connection)?.connection?.login
    if (identity && !sameRights(identity, login?.identity)) login?.record({ ...identity, expiresAt: undefined })
  }

  ended(connection: Connection): void {
    const proxy = this.#kites.get(connection)
    this.#kites.delete(connection)
    if (proxy) closeOnceLight(proxy.kite)
  }
}
