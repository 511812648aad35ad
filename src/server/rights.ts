import type { Connection } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import { NativeConnection } from '../connection/native.js'
import type { Identity } from '../wire/description.js'
import { messageOf } from '../wire/error.js'
import { sameRights } from '../wire/stamp.js'
import type { Extension, ListenerParts } from './extension.js'
import { ListenerGuard, wereRevoked } from './listener-guard.js'

/** Connections whose rights are being checked at once, so that a hook's database is not flooded. */
const AT_ONCE = 64

interface Parts extends Pick<ListenerParts, 'settings' | 'connections'> {
  readonly extensions: readonly Extension[]
}

/** Checks live connections again: everyone when the operator asks, and one when its identity changes. */
export class Rights implements ConnectionsObserver {
  readonly #parts: Parts
  #recheckedAt: number | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** When everyone was last checked. It rises each time. */
  get recheckedAt(): number | undefined {
    return this.#recheckedAt
  }

  /** Checks everyone here. If the `revoked` hook fails, the rest are still checked, and then this rejects. */
  async recheck(): Promise<void> {
    const { connections, extensions } = this.#parts
    const recheckedAt = Math.max(Date.now(), (this.#recheckedAt ?? 0) + 1)
    const left = [...connections]
    const failures: unknown[] = []
    const failed = (error: unknown): unknown => failures.push(error)
    const work = async (): Promise<void> => {
      for (let next = left.pop(); next; next = left.pop()) await this.#check(next).catch(failed)
    }
    this.#recheckedAt = recheckedAt
    await Promise.all([
      ...Array.from({ length: AT_ONCE }, work),
      ...extensions.map((extension) => extension.recheckOthers?.().catch(failed)),
    ])
    for (const connection of connections)
      if (connection instanceof NativeConnection && connection.can('direct')) connection.notify({ recheckedAt })
    if (failures.length)
      throw new Error(`Some rights could not be checked: ${messageOf(failures[0])}`, { cause: failures[0] })
  }

  /** Asks `authorize` again about all that one connection does. */
  async review(connection: Connection): Promise<void> {
    for (const extension of this.#parts.extensions)
      if (connection.state !== 'ended') await extension.recheck?.(connection)
  }

  linked(connection: Connection): void {
    if (this.#justRechecked) this.#checkSoon(connection)
  }

  identified(connection: Connection, before: Identity | undefined): void {
    const { identity, state } = connection
    if (state === 'new') return
    if (this.#justRechecked || (before && !sameRights(identity, before))) this.#checkSoon(connection)
  }

  /** Credentials that were being verified during a check may have passed the hook before it changed its mind. */
  get #justRechecked(): boolean {
    return Date.now() - (this.#recheckedAt ?? -Infinity) < this.#parts.settings.limits.handshakeTimeout
  }

  #checkSoon(connection: Connection): void {
    this.#check(connection).catch((error) => this.#parts.settings.log('warning', 'Could not check rights again', error))
  }

  async #check(connection: Connection): Promise<void> {
    const { identity, credentials, guard } = connection.login
    const revoked = identity && guard instanceof ListenerGuard && (await guard.isRevoked(identity, credentials))
    // Credentials that have been replaced meanwhile were checked when they came.
    if (!revoked || credentials !== connection.login.credentials) return this.review(connection)
    for (const extension of this.#parts.extensions) extension.revoked?.(connection)
    connection.close(wereRevoked())
  }
}
