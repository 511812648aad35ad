import type { Connection } from '../connection/connection.js'
import { NativeConnection, type Welcome } from '../connection/native.js'
import type { Uplink } from '../connection/uplink.js'
import type { Identity } from '../wire/description.js'
import { sameRights } from '../wire/stamp.js'
/**
 * Follows what the router says of this kite's identity, and of rights in general, for the sessions that do not pass
 * it: those with this kite itself, and those on a direct link.
 */
export class OwnRights {
  readonly #connections: Iterable<Connection>
  readonly #ownId: string
  #followed: Connection | undefined
  #identity: Identity | undefined
  #recheckedAt = 0

  constructor(uplink: Uplink, connections: Iterable<Connection>, ownId: string) {
    this.#connections = connections
    this.#ownId = ownId
    uplink.on('open', (connection) => {
      if (!(connection instanceof NativeConnection)) return
      const hear = (): void => this.#hear(connection.welcome)
      if (connection !== this.#followed) connection.follow({ notice: hear })
      this.#followed = connection
      hear()
    })
  }

  /** Who the router has verified this kite to be. */
  get identity(): Identity | undefined {
    return this.#identity
  }

  #hear({ identity, recheckedAt = 0 }: Welcome): void {
    if (identity === this.#identity && recheckedAt <= this.#recheckedAt) return
    const doubtful = recheckedAt > this.#recheckedAt || !sameRights(identity, this.#identity)
    this.#identity = identity
    this.#recheckedAt = Math.max(recheckedAt, this.#recheckedAt)
    for (const connection of this.#connections) {
      if (!connection.standing.introduced || connection.transport === 'relay') continue
      if (connection.info.id === this.#ownId) connection.login.record(identity)
      // Only the router can vouch for either end again. From there the session moves back by itself.
      else if (doubtful) connection.relink('rights have changed')
    }
  }
}
