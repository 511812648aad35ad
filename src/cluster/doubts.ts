import { isSource } from '../topics/batch.js'
import { keepNewest } from '../util/keep-newest.js'
import { now } from '../util/time.js'
import { refusal } from '../wire/error.js'
import { Vigil } from './vigil.js'

/**
 * In leases. A router that has been without NATS for `ALONE` (5 minutes by default) refuses publishes. So `DOUBTED` (10
 * minutes) after a router has vanished, no more of its messages can be lost.
 */
const [ALONE, DOUBTED] = [60, 120]
/** In leases: for how long a goodbye is passed on, and for how long a settled router is known. */
const [TOLD, KNOWN] = [2, 240]
const [MAX_ROUTERS, MAX_KITES] = [1024, 256]

/** The part of cluster topics that reports gaps to subscribers. */
interface Doubter {
  parted(source: string): void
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
  /** Routers whose lease ran out, by source. If one is dead, the first sign is that its kites reconnect elsewhere. */
  readonly #vanished = new Map<string, { until: number; kites: Set<string> }>()
  /** Routers that are in no doubt: when each said goodbye, or had its last gap. */
  readonly #settled = new Map<string, { at: number; goodbye: boolean }>()
  readonly #vigil: Vigil
  /** The last `Vigil` for which subscribers were sent a gap, to cover unknown routers that were cut off before it began. */
  #settledVigil = ''
  #quietUntil = 0
  #wasAway = false
  /** When it last came back to NATS. */
  #backAt = -Infinity
  /** Infinity while this router has NATS. */
  #aloneSince = now()

  constructor(topics: Doubter, isListed: (kite: string) => boolean, lease: number) {
    this.#topics = topics
    this.#isListed = isListed
    this.#lease = lease
    this.#vigil = new Vigil(lease)
  }

  /** The others are told this too. */
  get vigil(): [name: string, age: number] {
    return [this.#vigil.name, this.#vigil.age]
  }

  /**
   * What the others are told with each beat, as one may have started or been away meanwhile: for how many more
   * milliseconds each vanished router is in doubt, and 0 for each that has just said goodbye.
   */
  get news(): Map<string, number> | undefined {
    const news = new Map([...this.#vanished].map(([source, { until }]) => [source, Math.max(until - now(), 1)]))
    for (const [source, { at, goodbye }] of this.#settled)
      if (goodbye && now() - at < TOLD * this.#lease) news.set(source, 0)
    return news.size ? news : undefined
  }

  up(): void {
    // A router may have come and gone meanwhile, longer ago than the others tell.
    if (now() - this.#aloneSince > this.#lease) this.#topics.mayHaveMissed()
    if (this.#wasAway) this.#backAt = now()
    this.#aloneSince = Infinity
    this.#vigil.begin()
  }

  down(): void {
    this.#aloneSince = now()
    this.#wasAway = true
  }

  /** Throws if the others do not know of this router, or it has been cut off for so long that they may stop doubting it. */
  checkReach(): void {
    const most = ALONE * this.#lease
    if (this.#vigil.age < 0) throw refusal('disconnect', 'The router takes no messages until it has reached NATS')
    if (now() - this.#aloneSince > most)
      throw refusal('disconnect', `The router takes no messages, as NATS has been away for over ${most / 1000} s`)
  }

  vanished(source: string, kites: string[]): void {
    this.#add(source, kites.filter((kite) => !this.#isListed(kite)).slice(0, MAX_KITES), Infinity)
  }

  saidGoodbye(source: string): void {
    this.#settle(source, true)
    this.#topics.parted(source)
  }

  returned(source: string): void {
    this.#vanished.delete(source)
    this.#settled.delete(source)
  }

  /** Takes another router's `news`, of those that this one knows nothing of. */
  adopt(news: Map<unknown, unknown>, heard: (string | undefined)[]): void {
    for (const [source, left] of news as Map<string, number>) {
      if (!isSource(source) || heard.includes(source) || this.#vanished.has(source) || this.#settled.has(source))
        continue
      if (left > 0) this.#add(source, [], left)
      else {
        this.#settle(source, false)
        if (now() - this.#backAt < TOLD * this.#lease) this.#topics.mayHaveMissed()
      }
    }
  }

  /** Takes another router's `vigil`. */
  joinVigil([name, age]: unknown[]): void {
    this.#vigil.join(name, age)
    this.#reviewVigil()
  }

  tick(): void {
    this.#reviewVigil()
    if (this.#takeSign()) this.#topics.mayHaveMissed()
    for (const [source, { until }] of this.#vanished)
      if (until <= now()) {
        this.#settle(source, false)
        this.#doubt(source, 'for good')
      }
    for (const [source, { at }] of this.#settled) if (now() - at > KNOWN * this.#lease) this.#settled.delete(source)
  }

  /** A router that was cut off before the vigil began is doubted like any other, though nobody knows of one. */
  #reviewVigil(): void {
    const { name, age } = this.#vigil
    if (age < DOUBTED * this.#lease || name === this.#settledVigil) return
    this.#settledVigil = name
    this.#topics.parted(name)
    this.#topics.unheard(name, 'for good')
  }

  #doubt(source: string, when: 'so far' | 'for good'): void {
    // It may have vanished before, and subscribers remember that gap.
    this.#topics.mayHaveMissed()
    this.#topics.unheard(source, when)
  }

  #settle(source: string, goodbye: boolean): void {
    this.#vanished.delete(source)
    this.#settled.set(source, { at: now(), goodbye })
    keepNewest(this.#settled, MAX_ROUTERS)
  }

  #add(source: string, kites: string[], left: number): void {
    this.#topics.parted(source)
    this.#doubt(source, 'so far')
    this.#vanished.set(source, { until: now() + Math.min(left, DOUBTED * this.#lease), kites: new Set(kites) })
    keepNewest(this.#vanished, MAX_ROUTERS)
  }

  /**
   * Whether a kite of a vanished router has newly appeared elsewhere. True at most once a lease, as kites reconnect one
   * by one.
   */
  #takeSign(): boolean {
    if (now() < this.#quietUntil) return false
    let found = false
    for (const { kites } of this.#vanished.values())
      for (const kite of kites) if (this.#isListed(kite)) found = kites.delete(kite)
    if (found) this.#quietUntil = now() + this.#lease
    return found
  }
}
