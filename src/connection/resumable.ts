import { isDismissal, type KiteError } from '../wire/error.js'
import type { Connection, ConnectionFollower } from './connection.js'
import type { NativeConnection } from './native.js'

const MAX_DISMISSED = 10_000

/** The sessions that this end accepted and that can resume, by their secrets. */
export class Resumable implements ConnectionFollower {
  readonly #bySecret = new Map<unknown, NativeConnection>()
  #dismissed: Map<unknown, { error: KiteError; until: number }> | undefined

  find(secret: unknown): NativeConnection | undefined {
    return this.#bySecret.get(secret)
  }

  add(connection: NativeConnection): void {
    const { secret, resumeWithin } = connection.terms
    if (!resumeWithin || this.#bySecret.has(secret)) return
    this.#bySecret.set(secret, connection)
    connection.follow(this)
  }

  /** Throws for a kite that was told to stay away, and may not have heard or heeded it. */
  checkDismissed(secret: unknown, id: string): void {
    for (const key of [secret, `id ${id}`]) {
      const { error, until = 0 } = this.#dismissed?.get(key) ?? {}
      if (key !== secret) this.#dismissed?.delete(key)
      if (until > performance.now()) throw error
    }
  }

  ended(connection: Connection, error: KiteError): void {
    const { terms, arrival, info, standing } = connection as NativeConnection
    this.#bySecret.delete(terms.secret)
    if (!isDismissal(error) || !error.isLocal) return
    const dismissed = this.#dismissed ?? new Map()
    this.#dismissed = dismissed
    // Version 0.1.0 dials again whatever it is told, and stops only when it is refused.
    const key = arrival.instance || standing.introduced ? terms.secret : `id ${info.id}`
    dismissed.set(key, { error, until: performance.now() + (key === terms.secret ? Infinity : 10_000) })
    if (dismissed.size > MAX_DISMISSED) dismissed.delete(dismissed.keys().next().value)
  }
}
