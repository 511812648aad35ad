import { Connection } from '../connection/connection.js'
import type { Connections, ConnectionsObserver } from '../connection/connections.js'
import { NativeConnection } from '../connection/native-connection.js'
import { runAll } from '../util/run-all.js'
import type { Timer } from '../util/time.js'
import { after, isThenable, noop, withResolvers } from '../util/time.js'
import type { Credentials, Identity } from '../wire/description.js'
import { tenantOf } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { messageOf } from '../wire/error.js'
import { sameRights } from '../wire/stamp.js'
import { ListenerGuard, wereRevoked, withinHookTimeout } from './listener-guard.js'

/** Clients that are checked at once, so that a hook's database is not flooded. */
const AT_ONCE = 64

/** In milliseconds: the interval of routine checks of all clients, and the delay before an inconclusive check is repeated. */
const [CHECK_EVERY, RETRY] = [10 * 60_000, 1000]

/** Someone who is served without a connection, such as a request to the gateway. */
export interface HttpClient {
  readonly identity: Identity | undefined
  readonly gone: boolean
  /** Asks the hooks again, perhaps `auth` too, and stops it if they refuse. */
  recheck(asksAuth: boolean): Promise<void>
}

/** What the extensions of a listener do when rights are checked again. */
export interface RightsObserver {
  /** Asks `authorize` again whether a connection may do what it is doing here, and stops what it may not. */
  recheck?(connection: Connection): Promise<void>
  /** A connection is about to be closed because its credentials were revoked. */
  revoked?(connection: Connection): void
  /** It is about to be asked for fresh credentials. */
  mustLogIn?(connection: Connection): void
  httpClients?(): Iterable<HttpClient>
}

type Client = Connection | HttpClient

/** Each user's first, then each user's second and so on, so that one with many does not hold up the check of the others. */
function interleaved(clients: Client[]): Client[] {
  const counts = new Map<string | undefined, number>()
  const rounds: Client[][] = []
  for (const client of clients) {
    const user = tenantOf(client.identity) ?? client.identity?.username
    const round = counts.get(user) ?? 0
    counts.set(user, round + 1)
    rounds[round] ??= []
    rounds[round].push(client)
  }
  return rounds.flat()
}

/**
 * Enforces changes of rights on a listener's clients. Each `recheck()` starts a new epoch and checks every current
 * client. It cannot see what a pending hook call is about to grant, so an answer from an earlier epoch is asked for
 * again.
 */
export class Rights implements ConnectionsObserver {
  readonly #connections: Connections
  readonly #observers: readonly RightsObserver[]
  /** What ends the wait of each `recheck()` that is running, if the listener closes. */
  readonly #running = new Set<() => void>()
  /** The epoch in which `auth` was last asked about each set of credentials. */
  readonly #verifiedIn = new WeakMap<Credentials, number | undefined>()
  /** The clients to check at the next retry: those for which a hook failed, or `everyone`. */
  #unsure: Set<Client> | 'everyone' = new Set()
  #retry: Timer | undefined
  #routine: Timer | undefined
  #epoch: number | undefined

  constructor(connections: Connections, observers: readonly RightsObserver[]) {
    this.#connections = connections
    this.#observers = observers
  }

  /** Only ever compared for equality. */
  get epoch(): number | undefined {
    return this.#epoch
  }

  /** Asks a hook, and once more if its answer is from an earlier epoch. It answers at once if the hook does. */
  ask<Answer>(question: () => Answer | PromiseLike<Answer>): Answer | Promise<Answer> {
    const epoch = this.#epoch
    const answer = question()
    if (!isThenable(answer)) return answer as Answer
    // Ask again only once. Repeating until the epoch is stable would never finish where rechecks are frequent.
    const again = (first: unknown): unknown => (epoch === this.#epoch ? first : this.inOneEpoch(async () => question()))
    return withinHookTimeout(Promise.resolve(answer).then(again) as Promise<Answer>)
  }

  /** Runs work that grants something. If the epoch changes meanwhile, everyone is checked once more shortly. */
  async inOneEpoch<Result>(work: () => Promise<Result>): Promise<Result> {
    const epoch = this.#epoch
    const result = await work()
    if (epoch !== this.#epoch) this.#retrySoon('everyone')
    return result
  }

  /**
   * Records the epoch in which `auth` is asked about these credentials. Unlike `ask`, a login does not repeat the
   * question when the epoch changes, as a ticket may be valid only once.
   */
  verifying(credentials: Credentials | undefined): void {
    if (credentials) this.#verifiedIn.set(credentials, this.#epoch)
    if (this.#connections.state !== 'closed') this.#routine ??= after(CHECK_EVERY, () => this.#checkRoutinely(), true)
  }

  /** Checks everyone here. If a hook fails, the rest are still checked, and then this rejects. */
  async recheck(): Promise<void> {
    // The protocol asks for a number that rises, across restarts too.
    const epoch = Math.max(Date.now(), (this.#epoch ?? 0) + 1)
    this.#epoch = epoch
    const closed = withResolvers()
    this.#running.add(closed.resolve)
    try {
      await Promise.race([this.#checkAll(this.#everyone(), () => true), closed.promise])
    } catch (error) {
      const cause = (error as KiteError).cause ?? error
      throw new Error(`Some rights could not be checked: ${messageOf(cause)}`, { cause })
    } finally {
      this.#running.delete(closed.resolve)
      for (const connection of this.#connections)
        if (connection instanceof NativeConnection && connection.can('direct'))
          connection.notify({ recheckedAt: epoch })
    }
  }

  /** Asks `authorize` again about all that one connection does. */
  reauthorize(connection: Connection): Promise<void> {
    return runAll(this.#observers, (observer) => connection.gone || observer.recheck?.(connection))
  }

  linked(connection: Connection): void {
    if (this.#verifiedEarlier(connection)) this.#checkAll([connection], () => true).catch(noop)
  }

  identified(connection: Connection, before: Identity | undefined): void {
    const stale = this.#verifiedEarlier(connection)
    if (connection.state !== 'new' && (stale || (before && !sameRights(connection.identity, before))))
      this.#checkAll([connection], () => stale).catch(noop)
  }

  close(): void {
    clearTimeout(this.#routine)
    clearTimeout(this.#retry)
    for (const finish of this.#running) finish()
  }

  #verifiedEarlier({ login: { credentials } }: Connection): boolean {
    return !!credentials && this.#verifiedIn.has(credentials) && this.#verifiedIn.get(credentials) !== this.#epoch
  }

  #everyone(): Client[] {
    return [...this.#connections, ...this.#observers.flatMap((observer) => [...(observer.httpClients?.() ?? [])])]
  }

  /** The periodic check. It asks `auth` again only about identities that have no expiry. */
  #checkRoutinely(): void {
    const clients = this.#everyone()
    this.#routine = clients.length ? after(CHECK_EVERY, () => this.#checkRoutinely(), true) : undefined
    this.#checkAll(clients, ({ identity }) => !identity?.expiresAt).catch(noop)
  }

  /** Rejects with the first failure, which has been logged. Those who could not be checked are tried again until they can. */
  #checkAll(clients: Client[], asksAuth: (client: Client) => boolean): Promise<void> {
    const check = async (client: Client): Promise<void> => {
      if (client.gone) return
      try {
        await (client instanceof Connection ? this.#check(client, asksAuth(client)) : client.recheck(asksAuth(client)))
      } catch (error) {
        this.#retrySoon(client)
        throw error
      }
    }
    return runAll(interleaved(clients), check, AT_ONCE)
  }

  #retrySoon(who: Client | 'everyone'): void {
    if (who === 'everyone') this.#unsure = who
    else if (this.#unsure !== 'everyone') this.#unsure.add(who)
    const retry = (): void => {
      const unsure = this.#unsure
      this.#unsure = new Set()
      this.#retry = undefined
      this.#checkAll(unsure === 'everyone' ? this.#everyone() : [...unsure], () => unsure !== 'everyone').catch(noop)
    }
    if (this.#connections.state !== 'closed') this.#retry ??= after(RETRY, retry, true)
  }

  async #check(connection: Connection, asksAuth: boolean): Promise<void> {
    const { login } = connection
    const { identity, credentials, guard } = login
    if (!identity || !credentials || !(guard instanceof ListenerGuard)) return this.reauthorize(connection)
    const verdict = await guard.recheck(identity, credentials, login.client, asksAuth)
    // Credentials that have been replaced meanwhile were checked when they came.
    if (credentials !== login.credentials || connection.gone) return this.reauthorize(connection)
    if (verdict === 'revoked') {
      for (const observer of this.#observers) observer.revoked?.(connection)
      return connection.close(wereRevoked())
    }
    // A ticket that has been used, or a cookie that has been replaced, is refused though its user is still good.
    if (verdict === 'refused') {
      for (const observer of this.#observers) observer.mustLogIn?.(connection)
      await connection.logInAgain()
    } else if (verdict.expiresAt !== identity.expiresAt || (verdict !== identity && !sameRights(verdict, identity)))
      login.lease(verdict, credentials)
    return this.reauthorize(connection)
  }
}
