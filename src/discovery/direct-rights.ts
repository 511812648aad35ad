import type { Connection } from '../connection/connection.js'
import type { Connections } from '../connection/connections.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Uplink } from '../connection/uplink.js'
import type { Identity } from '../wire/description.js'
import { sameRights } from '../wire/stamp.js'
/**
 * Follows what the router says of this kite's identity, and of rights in general, for the sessions that do not pass
 * it: those with this kite itself, and those on a direct link.
 */
export class DirectRights {
  readonly #connections: Iterable<Connection>
  readonly #ownId: string
  #followed: Connection | undefined
  #identity: Identity | undefined
  /** The router, and its epoch of rights, under which the direct sessions were allowed. */
  #allowedBy: string | undefined

  constructor(uplink: Uplink, connections: Iterable<Connection> & Pick<Connections, 'observe'>, ownId: string) {
    this.#connections = connections
    this.#ownId = ownId
    connections.observe({
      // The other kite may have left a direct link because it has found a router again. It will not wait long there.
      suspended: ({ traits, transport }) => {
        if (traits.introduced && transport !== 'relay' && uplink.dialler.state === 'pausing') uplink.wake()
      },
    })
    uplink.on('open', (connection) => {
      if (!(connection instanceof NativeConnection)) return
      const hear = (): void => this.#hear(connection)
      if (connection !== this.#followed) connection.follow({ notice: hear })
      this.#followed = connection
      hear()
    })
  }

  /** Who the router has verified this kite to be. */
  get identity(): Identity | undefined {
    return this.#identity
  }

  #hear({ welcome: { identity, epoch }, incarnation }: NativeConnection): void {
    const allowedBy = `${incarnation.instance} ${epoch}`
    if (identity === this.#identity && allowedBy === this.#allowedBy) return
    const doubtful = allowedBy !== this.#allowedBy || !sameRights(identity, this.#identity)
    this.#identity = identity
    this.#allowedBy = allowedBy
    for (const connection of this.#connections) {
      if (!connection.traits.introduced || connection.transport === 'relay') continue
      if (connection.info.id === this.#ownId) connection.login.record(identity)
      // Only the router can vouch for either end again. From there the session moves back by itself.
      else if (doubtful) connection.relink('rights have changed')
    }
  }
}
