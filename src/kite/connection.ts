import type { ConnectionFollower, ConnectionState, Connection as Inner } from '../connection/connection.js'
import type { LinkRequest } from '../link/visit.js'
import { Emitter } from '../report/emitter.js'
import type { Log } from '../report/logger.js'
import { type Identity, type KiteInfo, randomId } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { refusal } from '../wire/error.js'
import type { ConnectionEvents, Kite, Connection as PublicConnection, SessionState } from './api.js'

/** Named as the application knows it, which shows in logs and errors. */
class Connection extends Emitter<ConnectionEvents> implements PublicConnection {
  readonly #connection: Inner
  readonly #makeKite: (connection: Inner) => Kite
  #kite: Kite | undefined
  #id: string | undefined

  constructor(connection: Inner, log: Log, makeKite: (connection: Inner) => Kite) {
    super(log)
    this.#connection = connection
    this.#makeKite = makeKite
    connection.follow(new Reporter(this))
  }

  get id(): string {
    this.#id ??= randomId()
    return this.#id
  }

  get kite(): Kite {
    this.#kite ??= this.#makeKite(this.#connection)
    return this.#kite
  }

  get info(): KiteInfo {
    return this.#connection.info
  }

  get identity(): Identity | undefined {
    return this.#connection.identity
  }

  get request(): LinkRequest | undefined {
    return this.#connection.login.visit?.request
  }

  get publicKey(): string | undefined {
    return this.#connection.standing.publicKey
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

/** Turns what happens to a connection into the events of its face. */
class Reporter implements ConnectionFollower {
  constructor(readonly face: Emitter<ConnectionEvents>) {}

  linked(_: Inner, before: ConnectionState): void {
    if (before === 'suspended') this.face.emit('state', 'open')
  }

  suspended(): void {
    this.face.emit('state', 'suspended')
  }

  moved(transport: string): void {
    this.face.emit('transport', transport)
  }

  ended(_: Inner, error: KiteError): void {
    this.face.emit('state', 'closed')
    this.face.emit('close', error)
  }
}

export { Connection as ConnectionFace }
