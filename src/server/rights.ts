import { Connection } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import { NativeConnection } from '../connection/native.js'
import { after, noop, type Timer } from '../link/time.js'
import type { Credentials, Identity } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { messageOf } from '../wire/error.js'
import { sameRights } from '../wire/stamp.js'
import type { Extension, ListenerParts, Unconnected } from './extension.js'
import { despiteFailures } from './hooks.js'
import { ListenerGuard, wereRevoked } from './listener-guard.js'

/** Subjects whose rights are being checked at once, so that a hook's database is not flooded. */
const AT_ONCE = 64
/** Milliseconds after which a check that failed is made again. */
const RETRY = 1000

/** Everyone is checked again this often, in milliseconds, though nobody has asked. */
const CHECK_EVERY = 10 * 60_000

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

/** Whether a check asks `auth` again, besides `revoked` and `authorize`. */
type AsksAuth = (subject: Subject) => boolean

const always: AsksAuth = () => true

/** Checks live connections again: everyone when the operator asks and every ten minutes, and one when its identity changes. */
export class Rights implements ConnectionsObserver {
  readonly #parts: Parts
  readonly #unchecked = new Set<Subject>()
  /** The epoch in which the check of each login began. */
  readonly #loginEpochs = new WeakMap<Credentials, number | undefined>()
  /** What ends the wait of each recheck that is running. */
  readonly #running = new Set<() => void>()
  #doubtsAll = false
  #retry: Timer | undefined
  #routine: Timer | undefined
  #epoch: number | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  /** Changes with each `recheck()`. An answer that was asked for in an earlier epoch may be out of date. */
  get epoch(): number | undefined {
    return this.#epoch
  }

  loggingIn(credentials: Credentials | undefined): void {
    if (credentials) this.#loginEpochs.set(credentials, this.#epoch)
    this.#checkRoutinely()
  }

  /** Checks everyone here. If a hook fails, the rest are still checked, and then this rejects. */
  async recheck(): Promise<void> {
    // The protocol asks for a number that rises, across restarts too.
    const recheckedAt = Math.max(Date.now(), (this.#epoch ?? 0) + 1)
    this.#epoch = recheckedAt
    try {
      await new Promise<void>((resolve, reject) => {
        this.#running.add(resolve)
        void this.#checkEach(this.#everyone(), always)
          .then(resolve, reject)
          .then(() => this.#running.delete(resolve))
      })
    } catch (error) {
      const cause = (error as KiteError).cause ?? error
      throw new Error(`Some rights could not be checked: ${messageOf(cause)}`, { cause })
    } finally {
      for (const connection of this.#parts.connections)
        if (connection instanceof NativeConnection && connection.can('direct')) connection.notify({ recheckedAt })
    }
  }

  /** The listener has closed, so nobody is left for a hook to decide on. */
  close(): void {
    clearTimeout(this.#routine)
    clearTimeout(this.#retry)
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
    if (this.#missedRecheck(connection)) this.#checkSoon(connection)
  }

  identified(connection: Connection, before: Identity | undefined): void {
    const { identity, state } = connection
    if (state === 'new') return
    if (this.#missedRecheck(connection) || (before && !sameRights(identity, before))) this.#checkSoon(connection)
  }

  /** Credentials that were being verified during a check may have passed the hook before it changed its mind. */
  #missedRecheck({ login: { credentials } }: Connection): boolean {
    return !!credentials && this.#loginEpochs.has(credentials) && this.#loginEpochs.get(credentials) !== this.#epoch
  }

  /** An identity with an expiry needs no new word from `auth` before then. */
  #checkRoutinely(): void {
    const check = (): void => {
      const subjects = this.#everyone()
      this.#routine = undefined
      if (subjects.length) this.#checkRoutinely()
      this.#checkEach(subjects, ({ identity }) => !identity?.expiresAt).catch(noop)
    }
    if (this.#parts.connections.state !== 'closed') this.#routine ??= after(CHECK_EVERY, check, true)
  }

  #everyone(): Subject[] {
    const { connections, extensions } = this.#parts
    return [...connections, ...extensions.flatMap((extension) => [...(extension.others?.() ?? [])])]
  }

  #checkSoon(connection: Connection): void {
    const missed = this.#missedRecheck(connection)
    this.#checkEach([connection], () => missed).catch((error) =>
      this.#parts.settings.log('warning', 'Could not check rights again', error),
    )
  }

  /** Rejects with the first failure. Those who could not be checked are tried again until they can. */
  #checkEach(subjects: Subject[], asksAuth: AsksAuth): Promise<void> {
    const check = async (subject: Subject): Promise<void> => {
      try {
        if (subject.gone) return
        await (subject instanceof Connection
          ? this.#check(subject, asksAuth(subject))
          : subject.recheck(asksAuth(subject)))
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
      this.#checkEach(subjects, always).catch(noop)
    }
    this.#retry ??= after(RETRY, retry, true)
  }

  async #check(connection: Connection, asksAuth: boolean): Promise<void> {
    const { login } = connection
    const { identity, credentials, guard } = login
    if (!identity || !credentials || !(guard instanceof ListenerGuard)) return this.review(connection)
    // Credentials that have been replaced meanwhile were checked when they came.
    const inUse = (): boolean => credentials === login.credentials && !connection.gone
    if (asksAuth) this.#loginEpochs.set(credentials, this.#epoch)

    if ((await guard.isRevoked(identity, credentials)) && inUse()) {
      for (const extension of this.#parts.extensions) extension.revoked?.(connection)
      return connection.close(wereRevoked())
    }
    const current = asksAuth && inUse() ? await guard.verifyAgain(identity, credentials, login.visit) : identity
    // A ticket that has been used, or a cookie that has been replaced, is refused though its user is still good.
    if (!current && inUse()) await connection.logInAgain()
    else if (
      current &&
      inUse() &&
      current !== identity &&
      !(sameRights(current, identity) && current.expiresAt === identity.expiresAt)
    )
      login.lease(current, credentials)
    await this.review(connection)
  }
}
