import { Connection } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import { NativeConnection } from '../connection/native.js'
import { after, type Timer } from '../link/time.js'
import type { Identity } from '../wire/description.js'
import { messageOf } from '../wire/error.js'
import { sameRights } from '../wire/stamp.js'
import type { Extension, ListenerParts } from './extension.js'
import { despiteFailures } from './hooks.js'
import { ListenerGuard, wereRevoked } from './listener-guard.js'

/** Connections whose rights are being checked at once, so that a hook's database is not flooded. */
const AT_ONCE = 64
/** Milliseconds after which a check that failed is made again. */
const RETRY = 1000

/** A connection, or an extension for those whom it serves without one. */
type Subject = Connection | Extension

interface Parts extends Pick<ListenerParts, 'settings' | 'connections'> {
  readonly extensions: readonly Extension[]
}

/** Checks live connections again: everyone when the operator asks, and one when its identity changes. */
export class Rights implements ConnectionsObserver {
  readonly #parts: Parts
  readonly #unchecked = new Set<Subject>()
  #doubtsAll = false
  #retry: Timer | undefined
  #recheckedAt: number | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** When everyone was last checked. It rises each time. */
  get recheckedAt(): number | undefined {
    return this.#recheckedAt
  }

  /** Checks everyone here. If a hook fails, the rest are still checked, and then this rejects. */
  async recheck(): Promise<void> {
    const recheckedAt = Math.max(Date.now(), (this.#recheckedAt ?? 0) + 1)
    this.#recheckedAt = recheckedAt
    const failures = await this.#checkEach(this.#everyone())
    for (const connection of this.#parts.connections)
      if (connection instanceof NativeConnection && connection.can('direct')) connection.notify({ recheckedAt })
    if (failures.length)
      throw new Error(`Some rights could not be checked: ${messageOf(failures[0])}`, { cause: failures[0] })
  }

  /** Asks `authorize` again about all that one connection does. */
  review(connection: Connection): Promise<void> {
    return despiteFailures(this.#parts.extensions, (extension) => connection.gone || extension.recheck?.(connection))
  }

  /** Something may have been allowed by an answer that is out of date, so everyone is checked once more shortly. */
  doubt(): void {
    this.#doubtsAll = true
    this.#retryLater()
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

  #everyone(): Subject[] {
    return [...this.#parts.connections, ...this.#parts.extensions]
  }

  #checkSoon(connection: Connection): void {
    void this.#checkEach([connection]).then(([error]) => {
      if (error) this.#parts.settings.log('warning', 'Could not check rights again', error)
    })
  }

  /** Gives the failures. Those who could not be checked are tried again until they can. */
  async #checkEach(left: Subject[]): Promise<unknown[]> {
    const failures: unknown[] = []
    const work = async (): Promise<void> => {
      for (let next = left.pop(); next; next = left.pop())
        try {
          await (next instanceof Connection ? this.#check(next) : next.recheckOthers?.())
        } catch (error) {
          failures.push(error)
          this.#unchecked.add(next)
          this.#retryLater()
        }
    }
    await Promise.all(Array.from({ length: Math.min(left.length, AT_ONCE) }, work))
    return failures
  }

  #retryLater(): void {
    const retry = (): void => {
      const subjects = this.#doubtsAll ? this.#everyone() : [...this.#unchecked]
      this.#unchecked.clear()
      this.#doubtsAll = false
      this.#retry = undefined
      void this.#checkEach(subjects)
    }
    this.#retry ??= after(RETRY, retry, true)
  }

  async #check(connection: Connection): Promise<void> {
    if (connection.gone) return
    const { identity, credentials, guard } = connection.login
    const revoked = identity && guard instanceof ListenerGuard && (await guard.isRevoked(identity, credentials))
    // Credentials that have been replaced meanwhile were checked when they came.
    if (!revoked || credentials !== connection.login.credentials) return this.review(connection)
    for (const extension of this.#parts.extensions) extension.revoked?.(connection)
    connection.close(wereRevoked())
  }
}
