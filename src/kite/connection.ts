import type { ConnectionFollower, Connection as Inner } from '../connection/connection.js'
import { Emitter } from '../report/emitter.js'
import type { Log } from '../report/logger.js'
import { type Identity, type KiteInfo, randomId } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import type { ConnectionEvents, Kite, Connection as PublicConnection } from './api.js'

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

  get transport(): string {
    return this.#connection.transport
  }

  getId(): string {
    return this.id
  }

  close(): Promise<void> {
    this.#connection.close()
    return this.#connection.closed
  }
}

/** Turns what happens to a connection into the events of its face. */
class Reporter implements ConnectionFollower {
  constructor(readonly face: Emitter<ConnectionEvents>) {}

  moved(transport: string): void {
    this.face.emit('transport', transport)
  }

  ended(_: Inner, error: KiteError): void {
    this.face.emit('close', error)
  }
}

export { Connection as ConnectionFace }
