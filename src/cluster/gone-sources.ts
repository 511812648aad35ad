import type { Room } from '../topics/room.js'
import { randomHex } from '../util/bytes.js'
import { now } from '../util/time.js'

/** How long every source that has gone stays in positions, unless the history is longer. */
const REMEMBERED = 120_000
/** After that, so many of those that published stay. One more source stands for all the older ones. */
const KEPT = 16

// Sources that stand for messages which may have been lost. Each has only a gap to give. Routers that come to the same
// doubt give it the same name, so that a subscriber which has had that gap does not get it again at the next router.

/** What a router published where it could not be heard. */
export const unheardOf = (source: string): string => `${source}-unheard`
/** What this router, or one that went before it, published while no router listened to the topic. */
export const unfollowedOf = (source: string): string => `${source}-unfollowed`
/** A doubt of one router alone. */
export const passingDoubt = (): string => `${randomHex(5)}-passing`
/** The suffix of the source that stands for all those dropped past `KEPT`. Current subscribers get it without a gap. */
const FORGOTTEN = '-forgotten'

/** The sources of one topic that have gone. While a position can name them, it shows whether their last messages were missed. */
export class GoneSources {
  readonly #since = new Map<string, number>()

  constructor(readonly room: Room) {}

  note(source: string, age = 0): void {
    if (!this.#since.has(source)) this.#since.set(source, now() - age)
  }

  returned(source: string): void {
    this.#since.delete(source)
    this.#forget(unheardOf(source))
  }

  /** How far each was heard, and how long ago it went. */
  report(): Map<string, [n: number, age: number]> {
    const { heads } = this.room.log
    const known = [...this.#since].filter(([source]) => heads.has(source))
    return new Map(known.map(([source, since]) => [source, [Number(heads.get(source)), now() - since]]))
  }

  review(): void {
    const { log, history } = this.room
    const limit = now() - Math.max(REMEMBERED, history.maxAge)
    const kept: string[] = []
    for (const [source, since] of this.#newestFirst()) {
      if (since >= limit || source.endsWith(FORGOTTEN)) continue
      if (!log.heads.get(source) || source.endsWith('-passing')) this.#forget(source)
      else kept.push(source)
    }
    const tooOld = kept.slice(KEPT)
    if (tooOld.length) {
      this.note(tooOld[0] + FORGOTTEN)
      this.room.vouch(tooOld[0] + FORGOTTEN)
    }
    const stubs = this.#newestFirst().flatMap(([source]) => (source.endsWith(FORGOTTEN) ? source : []))
    for (const source of [...tooOld, ...stubs.slice(1)]) this.#forget(source)
  }

  #newestFirst(): [source: string, since: number][] {
    return [...this.#since].sort((a, b) => b[1] - a[1])
  }

  #forget(source: string): void {
    this.#since.delete(source)
    this.room.forget(source)
  }
}
