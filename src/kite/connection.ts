import type { Connection as Inner } from '../connection/connection.js'
import type { LinkRequest } from '../link/client-info.js'
import { Emitter } from '../report/emitter.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { randomId } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import type { Connection as ConnectionApi, ConnectionEvents, Kite, SessionState } from './api.js'
import type { RemoteKiteOwner } from './remote-kite.js'
import { RemoteKite } from './remote-kite.js'

/** A connection as the application holds it. It forwards, so that nothing of the inside is public. */
class Connection extends Emitter<ConnectionEvents> implements ConnectionApi {
  readonly #connection: Inner
  readonly #endpoint: RemoteKiteOwner
  #kite: Kite | undefined
  #id: string | undefined

  constructor(connection: Inner, endpoint: RemoteKiteOwner) {
    super(connection.log)
    this.#connection = connection
    this.#endpoint = endpoint
    connection.follow({
      linked: (_, before) => before === 'suspended' && this.emit('state', 'open'),
      suspended: () => this.emit('state', 'suspended'),
      moved: (transport) => this.emit('transport', transport),
      ended: (_, error) => {
        this.emit('state', 'closed')
        this.emit('close', error)
      },
    })
  }

  get id(): string {
    this.#id ??= randomId()
    return this.#id
  }

  get kite(): Kite {
    this.#kite ??= new RemoteKite(this.#connection, this, this.#endpoint)
    return this.#kite
  }

  get info(): KiteInfo {
    return this.#connection.info
  }

  get identity(): Identity | undefined {
    return this.#connection.identity
  }

  get request(): LinkRequest | undefined {
    return this.#connection.login.client?.request
  }

  get publicKey(): string | undefined {
    return this.#connection.traits.publicKey
  }

  get state(): SessionState {
    const { state } = this.#connection
    return state === 'ended' ? 'closed' : state === 'suspended' ? state : 'open'
  }

  get transport(): string {
    return this.#connection.transport
  }

  getId(): string {
    return this.id
  }

  close(options?: { reconnect?: boolean }): Promise<void> {
    const dismissal =
      options?.reconnect === false && refusal('permissionDenied', 'The other end has sent this kite away')
    this.#connection.close(dismissal || undefined)
    return this.#connection.closed
  }
}

// The class has the name that the application knows, which shows in logs and errors.
export { Connection as PublicConnection }
