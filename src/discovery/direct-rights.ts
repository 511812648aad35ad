import type { Connection } from '../connection/connection.js'
import type { Connections } from '../connection/connections.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Uplink } from '../connection/uplink.js'
import type { Identity } from '../wire/description.js'
import { sameRights } from '../wire/stamp.js'
/**
 * Applies the router's changes of identity and rights epoch to the sessions that bypass the router: this kite's sessions
 * with itself, and those on a direct link.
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
      // The other kite may have dropped the direct link to resume through a router, and will not wait long. So cut our
      // backoff short.
      suspended: ({ traits, transport }) => {
        if (traits.introduced && transport !== 'relay') uplink.dialler.hurry()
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
      // Drop the direct link, so that the session resumes through the router, which checks both ends. It then goes direct
      // again.
      else if (doubtful) connection.relink('rights have changed')
    }
  }
}
