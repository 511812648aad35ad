import type { KontrolServer } from '../kontrol/server.js'
import type { Channel } from '../peer/channel.js'
import type { Kite } from '../peer/kite.js'
import { OldChannel } from './old-channel.js'

/** Native kites inside the router, each acting for one connection: under its description, and with its identity. */
export class StandIns {
  readonly #kites = new Map<Channel, Kite>()
  readonly #ids = new Set<string>()

  constructor(readonly router: KontrolServer) {}

  has(id: string): boolean {
    return this.#ids.has(id)
  }

  for(channel: Channel): Kite {
    let kite = this.#kites.get(channel)
    if (kite) return kite
    const { info, identity } = channel
    const { books } = this.router
    // A kite that is registered itself keeps its id, so the one that makes its `run` calls needs another.
    const id =
      channel instanceof OldChannel && books.roll.holderOf(info.id) !== channel
        ? info.id
        : `${info.id.slice(0, 250)}:run`
    kite = this.router.kiteInside({ ...info, id }, identity)
    this.#kites.set(channel, kite)
    kite.on('open', () => this.#ids.add(id)).on('close', () => this.#ids.delete(id))
    return kite
  }

  ended(channel: Channel): void {
    void this.#kites.get(channel)?.close()
    this.#kites.delete(channel)
  }
}
