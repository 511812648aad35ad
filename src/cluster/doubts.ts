import { now } from '../link/time.js'
import { isSource } from '../topics/batch.js'
import { refusal } from '../wire/error.js'

/** In leases. A router that is out of NATS' reach for the first takes no more messages, so after the second none can be lost. */
const [ALONE, DOUBTED] = [60, 120]
const [MAX_ROUTERS, MAX_KITES] = [1024, 256]

/** Who gives subscribers their gaps. */
interface Doubter {
  mayHaveMissed(): void
  unheard(source: string, when: 'so far' | 'for good'): void
}

/**
 * Decides when topic messages may have been lost between routers. One whose lease has run out may only be cut off from
 * NATS, and for a while go on taking messages that nobody here gets.
 */
export class Doubts {
  readonly #topics: Doubter
  readonly #isListed: (kite: string) => boolean
  readonly #lease: number
  /** Such routers, by their source. If one dies before it is back, the first sign is that its kites turn up elsewhere. */
  readonly #vanished = new Map<string, { until: number; kites: Set<string> }>()
  #quietUntil = 0
  /** Infinity while this router has NATS. */
  #aloneSince = now()

  constructor(topics: Doubter, isListed: (kite: string) => boolean, lease: number) {
    this.#topics = topics
    this.#isListed = isListed
    this.#lease = lease
  }

  /** For how many more milliseconds each vanished router is in doubt. */
  get left(): Map<string, number> {
    return new Map([...this.#vanished].map(([source, { until }]) => [source, until - now()]))
  }

  up(): void {
    // A router may have come and gone meanwhile.
    if (now() - this.#aloneSince > this.#lease) this.#topics.mayHaveMissed()
    this.#aloneSince = Infinity
  }

  down(): void {
    this.#aloneSince = now()
  }

  /** Throws once this router has been cut off for so long that the others may stop doubting it. */
  checkReach(): void {
    const most = ALONE * this.#lease
    if (now() - this.#aloneSince > most)
      throw refusal('disconnect', `The router takes no messages, as NATS has been away for over ${most / 1000} s`)
  }

  vanished(source: string, kites: string[]): void {
    this.#topics.unheard(source, 'so far')
    this.#add(source, kites.filter((kite) => !this.#isListed(kite)).slice(0, MAX_KITES), Infinity)
  }

  returned(source: string): void {
    this.#vanished.delete(source)
  }

  /** Takes over the `left` of another router, for those that are not heard here either. */
  adopt(theirs: Map<unknown, unknown>, heard: (string | undefined)[]): void {
    for (const [source, left] of theirs as Map<string, number>)
      if (isSource(source) && left > 0 && !heard.includes(source) && !this.#vanished.has(source))
        this.#add(source, [], left)
  }

  tick(): void {
    if (this.#takeSign()) this.#topics.mayHaveMissed()
    for (const [source, { until }] of this.#vanished)
      if (until <= now() && this.#vanished.delete(source)) this.#topics.unheard(source, 'for good')
  }

  #add(source: string, kites: string[], left: number): void {
    this.#vanished.set(source, { until: now() + Math.min(left, DOUBTED * this.#lease), kites: new Set(kites) })
    for (const oldest of this.#vanished.keys()) if (this.#vanished.size > MAX_ROUTERS) this.#vanished.delete(oldest)
  }

  /** Whether any of their kites has turned up since this last said so. At most once in a lease, as a crowd comes one by one. */
  #takeSign(): boolean {
    if (now() < this.#quietUntil) return false
    let found = false
    for (const { kites } of this.#vanished.values())
      for (const kite of kites) if (this.#isListed(kite)) found = kites.delete(kite)
    if (found) this.#quietUntil = now() + this.#lease
    return found
  }
}
