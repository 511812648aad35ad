import type { Connection, Limiter } from '../connection/connection.js'
import type { Timer } from '../util/time.js'
import { after } from '../util/time.js'
import type { Identity } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Account } from './account.js'
import type { Accounts } from './accounts.js'
import type { Evictable } from './memory-cap.js'
import type { Refusals } from './refusals.js'
import type { Turns } from './turns.js'

/** About what an idle connection takes of the heap. */
const CONNECTION_BYTES = 12 * 1024

/** For how many milliseconds the calls of a connection count after it has ended. A handler may never finish. */
const COUNTED_AFTER_END = 60_000

/** A connection that has been let in, and whose it is. */
class Admitted implements Evictable {
  /** The bytes that its running calls hold. `forget` stops counting them some time after the connection has ended. */
  callBytes = 0
  forget: Timer | undefined
  readonly identity: Identity | undefined

  constructor(
    readonly connection: Connection,
    readonly account: Account,
    readonly heldElsewhere: (connection: Connection) => number,
  ) {
    this.identity = connection.identity
  }

  get heldBytes(): number {
    return CONNECTION_BYTES + this.connection.heldBytes + this.heldElsewhere(this.connection)
  }

  evict(reason: KiteError): void {
    this.connection.close(reason)
  }
}

interface Dependencies {
  readonly accounts: Accounts
  readonly refusals: Refusals
  readonly maxConnections: number
  /** What the listener's extensions hold for a connection, such as its watchers and subscriptions. */
  heldElsewhere(connection: Connection): number
  denied(connection: Connection, method: string): void
}

/** Lets connections in, up to `maxConnections`, and charges what each does to its user's account. */
export class ConnectionLimiter implements Limiter {
  readonly #dependencies: Dependencies
  /** Oldest first. */
  readonly #live = new Set<Admitted>()
  /** Entries stay after a connection has ended, because its handlers may still be running. */
  readonly #admitted = new WeakMap<Connection, Admitted>()

  constructor(dependencies: Dependencies) {
    this.#dependencies = dependencies
  }

  /** The account of the connection's user or, for an older kite that has not logged in yet, of its network address. */
  accountOf(connection: Connection): Account {
    const { accounts } = this.#dependencies
    return this.#admitted.get(connection)?.account ?? accounts.ofAddress(connection.login.client?.address)
  }

  /** Lets a connection in, unless it is in already, and gives its account. Throws if there is no room. */
  admit(connection: Connection): Account {
    const { accounts, maxConnections, heldElsewhere } = this.#dependencies
    const before = this.#admitted.get(connection)
    // An older kite may call what is public first, and log in later.
    if (before && this.#live.has(before) && !before.identity === !connection.identity) return before.account
    this.#remove(before)
    const account = accounts.ofUser(connection.identity, connection.guarded)
    account.take('connections')
    if (this.#live.size >= maxConnections && !this.#makeRoom(account)) {
      account.give('connections')
      throw tooManyConnections()
    }
    this.#recount(before, 0)
    const admitted = new Admitted(connection, account, heldElsewhere)
    this.#admitted.set(connection, admitted)
    this.#live.add(admitted)
    accounts.memory.add(admitted)
    this.callsHold(connection)
    return account
  }

  ended(connection: Connection): void {
    const admitted = this.#admitted.get(connection)
    this.#remove(admitted)
    if (!admitted?.callBytes) return
    const forget = (): void => {
      this.#recount(admitted, 0)
      this.#admitted.delete(connection)
    }
    admitted.forget ??= after(COUNTED_AFTER_END, forget, true)
  }

  refuseCall(connection: Connection, bytes: number): KiteError | undefined {
    return this.#dependencies.accounts.memory.refuseCall(this.accountOf(connection), bytes)
  }

  callsHold(connection: Connection): void {
    this.#recount(this.#admitted.get(connection), connection.callBytes)
  }

  grew(bytes: number): void {
    this.#dependencies.accounts.memory.grew(bytes)
  }

  failed(thrown: unknown): void {
    this.#dependencies.refusals.count(thrown)
  }

  denied(connection: Connection, method: string): void {
    this.#dependencies.denied(connection, method)
  }

  turnsOf(connection: Connection): Turns {
    return this.accountOf(connection).turns
  }

  #recount(admitted: Admitted | undefined, bytes: number): void {
    if (!admitted) return
    this.#dependencies.accounts.memory.countCall(admitted.account, bytes - admitted.callBytes)
    admitted.callBytes = bytes
    if (!bytes) clearTimeout(admitted.forget)
  }

  #remove(admitted: Admitted | undefined): void {
    if (!admitted || !this.#live.delete(admitted)) return
    this.#dependencies.accounts.memory.remove(admitted)
    admitted.account.give('connections')
  }

  /** Evicts the newest connection of a user who has over half of all connections, and more than the newcomer's user. */
  #makeRoom(newcomer: Account): boolean {
    const most = Math.max(this.#live.size / 2, newcomer.count('connections'))
    const newest = [...this.#live].findLast(({ account }) => account.count('connections') > most)
    if (!newest) return false
    const reason = tooManyConnections()
    this.#dependencies.refusals.count(reason)
    newest.evict(reason)
    return true
  }
}

const tooManyConnections = (): KiteError => pastLimit('maxConnections', 'There are too many connections', 'disconnect')
