import type { Connection } from '../connection/connection.js'
import type { Kite } from '../kite/api.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import { OldConnection } from './old-connection.js'

/** Native kites inside the router, each acting for one connection: under its description, and with its identity. */
export class StandIns {
  readonly #kites = new Map<Connection, Kite>()
  readonly #ids = new Set<string>()

  constructor(readonly router: Pick<KontrolServerParts, 'registrar' | 'kiteInside'>) {}

  has(id: string): boolean {
    return this.#ids.has(id)
  }

  for(connection: Connection): Kite {
    let kite = this.#kites.get(connection)
    if (kite) return kite
    const { info, identity } = connection
    // A kite that is registered itself keeps its id, so the one that makes its `run` calls needs another.
    const id =
      connection instanceof OldConnection && this.router.registrar.holderOf(info.id) !== connection
        ? info.id
        : `${info.id.slice(0, 250)}:run`
    kite = this.router.kiteInside({ ...info, id }, identity)
    this.#kites.set(connection, kite)
    kite.on('open', () => this.#ids.add(id)).on('close', () => this.#ids.delete(id))
    return kite
  }

  ended(connection: Connection): void {
    void this.#kites.get(connection)?.close()
    this.#kites.delete(connection)
  }
}
