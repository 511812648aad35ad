import type { Connection } from '../connection/connection.js'
import type { Kite } from '../kite/api.js'
import { partsOf } from '../kite/kite.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { ProxyKite } from '../listener/extension.js'
import { AT_ONCE, nextTask } from '../util/time.js'
import { sameRights } from '../wire/stamp.js'
import { OldConnection } from './old-connection.js'

/** The calls that it makes are being cancelled, a slice in each pass. Closing it before that would fail them all in one go. */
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
    const inside = this.router.proxyKite({ ...info, id }, identity)
    this.#kites.set(connection, inside)
    this.router.registrar.addProxy(connection, partsOf(inside.kite).endpoint.settings.instance)
    return inside.kite
      .on('open', () => {
        this.#ids.add(id)
        this.identified(connection)
      })
      .on('close', (reason) => {
        this.#ids.delete(id)
        if (this.#kites.get(connection) !== inside) return
        // What was refused to the one that acts for it, or taken from that, goes for the connection too.
        this.#kites.delete(connection)
        connection.close(reason)
      })
  }

  /** A stand-in follows the renewals of its connection. */
  identified(connection: Connection): void {
    const { identity } = connection
    const login = this.#kites.get(connection)?.connection?.login
    if (identity && !sameRights(identity, login?.identity)) login?.record({ ...identity, expiresAt: undefined })
  }

  ended(connection: Connection): void {
    const inside = this.#kites.get(connection)
    this.#kites.delete(connection)
    if (inside) closeOnceLight(inside.kite)
  }
}
