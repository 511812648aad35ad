import { soon } from '../util/time.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Account } from './account.js'
import type { Refusals } from './refusals.js'
/** Memory that a listener holds for a client, and can free by dropping that client: a link, a session, an HTTP request. */
export interface Evictable {
  /** An estimate. */
  readonly heldBytes: number
  readonly account: Account
  evict(reason: KiteError): void
}

/**
 * Fractions of the cap. Running calls may hold `CALLS` in total. Past that, and up to `CALLS_AT_MOST`, a call is
 * accepted only from a user whose calls hold no more than `MODEST_USER`.
 */
const [CALLS, CALLS_AT_MOST, MODEST_USER] = [1 / 3, 1 / 2, 1 / 256]

/** Many clients may share an address, so a login of an ordinary size has more room than large ones from that address. */
const [ORDINARY_LOGIN, ORDINARY_LOGINS] = [64 * 1024, 5 / 12]

/** The fraction of the cap by which memory may grow between two audits, even if less than that was free. */
const SLACK = 1 / 16

/** An audit takes time for each thing that it visits, so with thousands of them the slack is this many bytes for each. */
const SLACK_EACH = 4 * 1024

const sum = (items: Iterable<{ readonly heldBytes: number }>): number => {
  let bytes = 0
  for (const item of items) bytes += item.heldBytes
  return bytes
}

/**
 * One cap on buffered bytes and running calls. Past it, the user who holds most is evicted, largest item first.
 * Eviction cannot free the arguments of a running handler, so calls are limited on arrival instead.
 */
export class MemoryCap {
  readonly #cap: number
  readonly #refusals: Refusals
  readonly #evictables = new Set<Evictable>()
  #callBytes = 0
  /** Bytes by which memory may grow before the next audit. An audit visits every client, so it is not run on each change. */
  #untilAudit: number

  constructor(cap: number, refusals: Refusals) {
    this.#cap = this.#untilAudit = cap
    this.#refusals = refusals
  }

  get heldBytes(): number {
    return this.#callBytes + sum(this.#evictables)
  }

  add(evictable: Evictable): void {
    this.#evictables.add(evictable)
    this.grew(evictable.heldBytes)
  }

  remove(evictable: Evictable): void {
    this.#evictables.delete(evictable)
  }

  /** Memory may have grown by this much. */
  grew(bytes: number): void {
    this.#untilAudit -= bytes
    if (this.#untilAudit > 0) return
    this.#untilAudit = Infinity
    // Not within the read or write that caused it.
    soon(() => this.#audit())
  }

  /** Gives the refusal of a call that would hold so many bytes, if there is no room for it. */
  refuseCall(account: Account, bytes: number, room = CALLS): KiteError | undefined {
    const modest = account.count('callBytes') + bytes <= MODEST_USER * this.#cap
    if (this.#callBytes + bytes <= (modest ? CALLS_AT_MOST : room) * this.#cap) return undefined
    return pastLimit('maxBufferedBytes', 'The listener is short of memory until some running calls have ended')
  }

  /** The same for a login, whose account is that of its address. */
  refusesLogin(account: Account, bytes: number): boolean {
    return !!this.refuseCall(account, bytes, bytes <= ORDINARY_LOGIN ? ORDINARY_LOGINS : CALLS)
  }

  /** Counts the bytes of a call that has started or, with a minus sign, ended. */
  countCall(account: Account, bytes: number): void {
    this.#callBytes += bytes
    account.add('callBytes', bytes)
  }

  /** Counts other work that cannot be stopped, such as a login at a slow hook, as a call. */
  async asCall<Result>(account: Account, bytes: number, work: () => Promise<Result>): Promise<Result> {
    this.countCall(account, bytes)
    try {
      return await work()
    } finally {
      this.countCall(account, -bytes)
    }
  }

  #audit(): void {
    let held = this.heldBytes
    if (held > this.#cap) held -= this.#evict(held - (1 - SLACK) * this.#cap)
    this.#untilAudit = Math.max(this.#cap - held, SLACK * this.#cap, SLACK_EACH * this.#evictables.size)
  }

  /** Gives how much it has freed. */
  #evict(wanted: number): number {
    // Each thing is ranked by what its user holds in it and in their smaller things. Going down that list takes, each time,
    // the largest thing of whoever holds most by then.
    const totals = new Map<Account, number>()
    const ranked = [...this.#evictables]
      .map((evictable) => ({ evictable, bytes: evictable.heldBytes }))
      .sort((a, b) => a.bytes - b.bytes)
      .map(({ evictable, bytes }) => {
        const rank = (totals.get(evictable.account) ?? 0) + bytes
        totals.set(evictable.account, rank)
        return { evictable, bytes, rank }
      })
      .sort((a, b) => b.rank - a.rank)
    let freed = 0
    for (const { evictable, bytes } of ranked) {
      if (freed >= wanted) break
      const reason = pastLimit('maxBufferedBytes', 'The listener is short of memory, and this held the most')
      this.#refusals.count(reason)
      evictable.evict(reason)
      freed += bytes
    }
    return freed
  }
}
