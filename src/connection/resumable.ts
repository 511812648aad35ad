import { keepNewest } from '../util/keep-newest.js'
import { isDismissal, type KiteError } from '../wire/error.js'
import type { Connection, ConnectionFollower } from './connection.js'
import type { NativeConnection } from './native-connection.js'

const MAX_DISMISSED = 10_000

/** The sessions that this end accepted and that can resume, by their secrets. */
export class Resumable implements ConnectionFollower {
  readonly #bySecret = new Map<unknown, NativeConnection>()
  readonly #dismissed = new Map<unknown, KiteError>()

  find(secret: unknown): NativeConnection | undefined {
    return this.#bySecret.get(secret)
  }

  add(connection: NativeConnection): void {
    const { secret, resumeWithin } = connection.terms
    if (!resumeWithin || this.#bySecret.has(secret)) return
    this.#bySecret.set(secret, connection)
    connection.follow(this)
  }

  /** Throws for a kite that was told to stay away, and lost its link before it heard that. */
  checkDismissed(secret: unknown): void {
    if (this.#dismissed.has(secret)) throw this.#dismissed.get(secret)
  }

  ended(connection: Connection, error: KiteError): void {
    const { secret } = (connection as NativeConnection).terms
    this.#bySecret.delete(secret)
    if (isDismissal(error) && error.isLocal) keepNewest(this.#dismissed.set(secret, error), MAX_DISMISSED)
  }
}
