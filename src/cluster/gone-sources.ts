import { randomHex } from '../link/bytes.js'
import { now } from '../link/time.js'
import type { Room } from '../topics/room.js'

/** How long every source that has gone stays in positions, unless the history is longer. */
const REMEMBERED = 120_000
/**
 * After that, so many of those that published stay. A subscriber that missed an older one lacks one of these too, unless
 * it knew more routers than this.
 */
const KEPT = 16

// Sources that stand for messages which may have been lost. Each has only a gap to give. Routers that come to the same
// doubt give it the same name, so that a subscriber which has had that gap does not get it again at the next router.

/** What a router published where it could not be heard. */
export const unheardOf = (source: string): string => `${source}-unheard`
/** What this router, or one that went before it, published while no router listened to the topic. */
export const unfollowedOf = (source: string): string => `${source}-unfollowed`
/** A doubt of one router alone. */
export const passingDoubt = (): string => `${randomHex(5)}-passing`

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
    const newestFirst = [...this.#since].filter(([, since]) => since < limit).sort((a, b) => b[1] - a[1])
    let kept = 0
    for (const [source] of newestFirst)
      if (!log.heads.get(source) || source.endsWith('-passing') || ++kept > KEPT) this.#forget(source)
  }

  #forget(source: string): void {
    this.#since.delete(source)
    this.room.forget(source)
  }
}
