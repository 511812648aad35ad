import { soon } from '../link/time.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'

/** Something that holds memory on behalf of someone at the other end of the network. */
export interface MemoryHolder {
  readonly heldBytes: number
  /** Whose it is. */
  readonly share: object | undefined
  /** Holders with the same owner, such as a connection and its link, count together, and go in the order in which they came. */
  readonly owner?: object
  evict(reason: KiteError): void
}

interface Holding {
  bytes: number
  holders: MemoryHolder[]
}

/** A millisecond of work on what came in is taken to have allocated this much. */
export const BYTES_PER_MILLISECOND = 1024 * 1024

/**
 * One cap on what a set of holders holds. Adding them up takes time, so it is done only when they may have grown by
 * what was free the last time.
 */
export class MemoryCap {
  readonly #holders: Iterable<MemoryHolder>
  readonly #onEvict: (reason: KiteError) => void
  readonly #slack: number
  #free: number
  #scheduled = false

  /** `slack` is the part of the cap by which they may grow between two sums, however little was free. */
  constructor(
    readonly bytes: number,
    holders: Iterable<MemoryHolder>,
    onEvict: (reason: KiteError) => void,
    slack = 1 / 16,
  ) {
    this.#slack = slack * bytes
    this.#holders = holders
    this.#onEvict = onEvict
    this.#free = bytes
  }

  get heldBytes(): number {
    let total = 0
    for (const holder of this.#holders) total += holder.heldBytes
    return total
  }

  grew(bytes: number): void {
    this.#free -= bytes
    if (this.#free > 0 || this.#scheduled) return
    this.#scheduled = true
    // Not within the read or write that caused it.
    soon(() => this.#audit())
  }

  #audit(): void {
    let total = this.heldBytes
    if (total > this.bytes) total -= this.#shed(total - this.bytes + this.bytes / 16)
    this.#scheduled = false
    this.#free = Math.max(this.bytes - total, this.#slack)
  }

  /** Takes, again and again, the largest holding of the user who holds most. Gives how much that has freed. */
  #shed(wanted: number): number {
    const users = this.#byUser()
    let freed = 0
    while (freed < wanted && users.length) {
      const user = users.pop() as (typeof users)[number]
      const { bytes, holders } = user.holdings.pop() as Holding
      const reason = pastLimit('maxBufferedBytes', 'The listener is short of memory, and this held the most')
      this.#onEvict(reason)
      for (const holder of holders) holder.evict(reason)
      freed += bytes
      user.bytes -= bytes
      if (user.holdings.length) users.splice(users.findLastIndex((other) => other.bytes <= user.bytes) + 1, 0, user)
    }
    return freed
  }

  /** From the least to the most. Of equal holdings, the newest comes last. */
  #byUser(): { bytes: number; holdings: Holding[] }[] {
    const users = new Map<object, Map<object, Holding>>()
    for (const holder of this.#holders) {
      const { owner = holder, share = owner } = holder
      const holdings = users.get(share) ?? new Map<object, Holding>()
      const holding = holdings.get(owner) ?? { bytes: 0, holders: [] }
      holding.bytes += holder.heldBytes
      holding.holders.push(holder)
      users.set(share, holdings.set(owner, holding))
    }
    const bySize = (a: { bytes: number }, b: { bytes: number }): number => a.bytes - b.bytes
    return [...users.values()]
      .map((each) => [...each.values()].sort(bySize))
      .map((holdings) => ({ holdings, bytes: holdings.reduce((sum, { bytes }) => sum + bytes, 0) }))
      .sort(bySize)
  }
}
