import { Connection } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import { NativeConnection } from '../connection/native.js'
import { after, noop, type Timer } from '../link/time.js'
import type { Identity } from '../wire/description.js'
import { messageOf } from '../wire/error.js'
import { sameRights } from '../wire/stamp.js'
import type { Extension, ListenerParts, Unconnected } from './extension.js'
import { despiteFailures } from './hooks.js'
import { ListenerGuard, wereRevoked } from './listener-guard.js'

/** Subjects whose rights are being checked at once, so that a hook's database is not flooded. */
const AT_ONCE = 64
/** Milliseconds after which a check that failed is made again. */
const RETRY = 1000

type Subject = Connection | Unconnected

/** Each user's first, then each user's second and so on, so that nobody's many put off the check of another. */
function byTurns(subjects: Subject[]): Subject[] {
  const counts = new Map<string | undefined, number>()
  const rounds: Subject[][] = []
  for (const subject of subjects) {
    const round = counts.get(subject.identity?.username) ?? 0
    counts.set(subject.identity?.username, round + 1)
    rounds[round] ??= []
    rounds[round].push(subject)
  }
  return rounds.flat()
}

interface Parts extends Pick<ListenerParts, 'settings' | 'connections'> {
  readonly extensions: readonly Extension[]
}

/** Checks live connections again: everyone when the operator asks, and one when its identity changes. */
export class Rights implements ConnectionsObserver {
  readonly #parts: Parts
  readonly #unchecked = new Set<Subject>()
  /** What ends the wait of each recheck that is running. */
  readonly #running = new Set<() => void>()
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
    try {
      await new Promise<void>((resolve, reject) => {
        this.#running.add(resolve)
        void this.#checkEach(this.#everyone())
          .then(resolve, reject)
          .then(() => this.#running.delete(resolve))
      })
    } catch (cause) {
      throw new Error(`Some rights could not be checked: ${messageOf(cause)}`, { cause })
    } finally {
      for (const connection of this.#parts.connections)
        if (connection instanceof NativeConnection && connection.can('direct')) connection.notify({ recheckedAt })
    }
  }

  /** The listener has closed, so nobody is left for a hook to decide on. */
  close(): void {
    for (const finish of this.#running) finish()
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
    const { connections, extensions } = this.#parts
    return [...connections, ...extensions.flatMap((extension) => [...(extension.others?.() ?? [])])]
  }

  #checkSoon(connection: Connection): void {
    this.#checkEach([connection]).catch((error) =>
      this.#parts.settings.log('warning', 'Could not check rights again', error),
    )
  }

  /** Rejects with the first failure. Those who could not be checked are tried again until they can. */
  #checkEach(subjects: Subject[]): Promise<void> {
    const check = async (subject: Subject): Promise<void> => {
      try {
        if (!subject.gone) await (subject instanceof Connection ? this.#check(subject) : subject.recheck())
      } catch (error) {
        this.#unchecked.add(subject)
        this.#retryLater()
        throw error
      }
    }
    return despiteFailures(byTurns(subjects), check, AT_ONCE)
  }

  #retryLater(): void {
    const retry = (): void => {
      const subjects = this.#doubtsAll ? this.#everyone() : [...this.#unchecked]
      this.#unchecked.clear()
      this.#doubtsAll = false
      this.#retry = undefined
      this.#checkEach(subjects).catch(noop)
    }
    this.#retry ??= after(RETRY, retry, true)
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
