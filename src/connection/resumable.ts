import type { Connection, ConnectionFollower } from './connection.js'
import type { NativeConnection } from './native.js'
/** The sessions that this end accepted and that can resume, by their secrets. */
export class Resumable implements ConnectionFollower {
  readonly #bySecret = new Map<unknown, NativeConnection>()

  find(secret: unknown): NativeConnection | undefined {
    return this.#bySecret.get(secret)
  }

  add(connection: NativeConnection): void {
    const { secret, resumeWithin } = connection.terms
    if (!resumeWithin || this.#bySecret.has(secret)) return
    this.#bySecret.set(secret, connection)
    connection.follow(this)
  }

  ended(connection: Connection): void {
    this.#bySecret.delete((connection as NativeConnection).terms.secret)
  }
}
