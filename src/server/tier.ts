/** Milliseconds of work for one user, after which the others get the event loop. */
export const SLICE = 4

const COMPARED = 128
/** Whoever has waited longest is passed over at most this often, or a stream of new users would starve them. */
const MAX_PASSED_OVER = 16

/** Those who have not logged in; the small messages, and the other work, of those who have had little of late; the rest. */
export type TierName = 'guests' | 'small' | 'light' | 'heavy'

/** Someone whose work waits for a turn. */
export interface TurnTaker {
  readonly tier: TierName
  /** The lowest goes first. It rises with the time that it has had, and is 0 only if one turn may be all that it needs. */
  readonly rank: number
  /** Works for about a slice. Resolves to whether it has more to do. */
  takeTurn(): Promise<boolean>
}

/** Takers who share so many milliseconds of each pass. */
export class Tier {
  readonly #takers = new Set<TurnTaker>()
  readonly #allowance: number
  readonly #steps: 'short' | 'long'
  #credit = 0
  #passedOver = 0

  /** Where steps can be long, the passes that follow pay for one. Elsewhere it was a collection, and nobody's doing. */
  constructor(allowance: number, steps: 'short' | 'long') {
    this.#allowance = allowance
    this.#steps = steps
  }

  get size(): number {
    return this.#takers.size
  }

  add(taker: TurnTaker): void {
    this.#takers.add(taker)
  }

  /** Gives the turns of one pass, times `part`. Those who have more to do are added to `again`, or with none go on at once. */
  async serve(again: TurnTaker[] | undefined, part = 1): Promise<void> {
    this.#credit = (this.#steps === 'long' ? Math.min(this.#credit, 0) : 0) + part * this.#allowance
    for (let taker = this.#next(); taker; taker = this.#next()) {
      const began = performance.now()
      this.#takers.delete(taker)
      const more = await taker.takeTurn()
      if (more && again) again.push(taker)
      else if (more) this.#takers.add(taker)
      this.#credit -= performance.now() - began
    }
  }

  #next(): TurnTaker | undefined {
    if (this.#credit <= 0) return undefined
    const [oldest] = this.#takers
    const next = this.#passedOver < MAX_PASSED_OVER ? this.#mostDeserving() : oldest
    this.#passedOver = next === oldest ? 0 : this.#passedOver + 1
    return next
  }

  /** Of those that have waited longest, the one that has had least. */
  #mostDeserving(): TurnTaker | undefined {
    let [best, seen] = [undefined as TurnTaker | undefined, 0]
    for (const taker of this.#takers) {
      if (!taker.rank) return taker
      if (!best || taker.rank < best.rank) best = taker
      if (++seen === COMPARED) break
    }
    return best
  }
}
