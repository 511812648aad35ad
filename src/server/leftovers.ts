import type { Connection } from '../connection/connection.js'
import { after, type Timer } from '../link/time.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { Weight } from '../wire/weight.js'

/** Parts of `maxBufferedBytes`: the leftovers from which calls are weighed, the room for all calls, and any user's least. */
const [STRAINED, ROOM, LEAST] = [1 / 4, 5 / 4, 1 / 256]
/** Milliseconds. A handler that never ends must not count for ever. */
const COUNTED_FOR = 60_000
/** Milliseconds for which a sum is good: while calls are weighed, and otherwise. */
const [FRESH, STALE] = [20, 1000]

interface Leftover {
  readonly connection: WeakRef<Connection>
  readonly until: number
}

interface Parts {
  readonly maxBufferedBytes: number
  live(): Iterable<Connection>
  /** Gives what is equal for the connections of one user. */
  userOf(connection: Connection): unknown
}

/**
 * The calls that go on running after their connections have ended. No eviction frees their arguments, so when they hold
 * much, new calls are refused instead: a user's calls may hold only as much as is still free.
 */
export class Leftovers {
  readonly #parts: Parts
  #leftovers: Leftover[] = []
  #leftBytes = 0
  /** What all running calls hold, and each user's. A call that came since the last sum is taken to be still running. */
  #bytes = 0
  readonly #byUser = new Map<unknown, number>()
  #summedAt = -Infinity
  #timer: Timer | undefined

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get heldBytes(): number {
    this.#sum()
    return this.#leftBytes
  }

  get #strained(): boolean {
    return this.#leftBytes > STRAINED * this.#parts.maxBufferedBytes
  }

  ended(connection: Connection): void {
    if (!connection.runningWeight) return
    this.#leftovers.push({ connection: new WeakRef(connection), until: performance.now() + COUNTED_FOR })
    this.#leftBytes += connection.runningWeight
    this.#sumLater()
  }

  /** Gives the refusal of a call whose arguments weigh so much, if there is no room for it. */
  objection(connection: Connection, weight: number): KiteError | undefined {
    if (this.#strained && performance.now() - this.#summedAt > FRESH) this.#sum()
    if (!this.#strained) return undefined
    const { maxBufferedBytes, userOf } = this.#parts
    const allowed = Math.max(ROOM * maxBufferedBytes - this.#bytes, LEAST * maxBufferedBytes)
    if ((this.#byUser.get(userOf(connection)) ?? 0) + weight > allowed)
      return pastLimit('maxBufferedBytes', "The listener is short of memory until some of this user's calls have ended")
    this.#add(connection, weight + Weight.call)
    return undefined
  }

  #sum(): void {
    const now = performance.now()
    this.#byUser.clear()
    this.#bytes = 0
    this.#leftovers = this.#leftovers.filter((leftover) => {
      const connection = leftover.until > now ? leftover.connection.deref() : undefined
      if (connection) this.#add(connection, connection.runningWeight)
      return connection?.runningWeight
    })
    this.#leftBytes = this.#bytes
    this.#summedAt = this.#strained ? now : -Infinity
    if (!this.#strained) this.#byUser.clear()
    else for (const connection of this.#parts.live()) this.#add(connection, connection.runningWeight)
  }

  #add(connection: Connection, bytes: number): void {
    if (!bytes) return
    const user = this.#parts.userOf(connection)
    this.#byUser.set(user, (this.#byUser.get(user) ?? 0) + bytes)
    this.#bytes += bytes
  }

  #sumLater(): void {
    const due = (): void => {
      this.#timer = undefined
      this.#sum()
      if (this.#leftovers.length) this.#sumLater()
    }
    this.#timer ??= after(STALE, due, true)
  }
}
