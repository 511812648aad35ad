import type { Account } from '../limits/account.js'
import { after, now, type Timer } from '../util/time.js'

/** For how many milliseconds after its last message a topic counts. */
const RECENT = 120_000
const SWEEP = 5000

const sizeOf = (topic: string): number => 160 + 2 * topic.length

/** The topics that were lately published to at this listener. Each counts for the quota of whoever began it. */
export class RecentTopics {
  readonly #byName = new Map<string, { account: Account | undefined; at: number }>()
  #bytes = 0
  #sweeper: Timer | undefined

  get heldBytes(): number {
    return this.#bytes
  }

  names(): Iterable<string> {
    return this.#byName.keys()
  }

  /** Throws if the topic is new, and the account's quota is used up. The listener's own program has no account. */
  note(topic: string, account: Account | undefined): void {
    const known = this.#byName.get(topic)
    if (known) known.at = now()
    else {
      account?.take('topics')
      this.#byName.set(topic, { account, at: now() })
      this.#bytes += sizeOf(topic)
      this.#sweeper ??= after(SWEEP, () => this.#sweep(), true)
    }
  }

  /** Forgets the oldest until no more than this is held. */
  shrink(bytes: number): void {
    for (const topic of this.#byName.keys()) {
      if (this.#bytes <= bytes) return
      this.#forget(topic)
    }
  }

  close(): void {
    clearTimeout(this.#sweeper)
    this.shrink(0)
  }

  #forget(topic: string): void {
    this.#byName.get(topic)?.account?.give('topics')
    this.#byName.delete(topic)
    this.#bytes -= sizeOf(topic)
  }

  #sweep(): void {
    const oldest = now() - RECENT
    for (const [topic, { at }] of this.#byName) if (at < oldest) this.#forget(topic)
    this.#sweeper = this.#byName.size ? after(SWEEP, () => this.#sweep(), true) : undefined
  }
}
