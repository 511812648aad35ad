import { nextTask } from '../link/time.js'

/** Milliseconds of work for one user, after which the others get the event loop. */
export const SLICE = 4

/** The longest that heavy users are put off for the sake of new sockets. */
const PUT_OFF = 16 * SLICE

const COMPARED = 128

/** Someone whose work waits for a turn. */
export interface TurnTaker {
  /** Whether it has had little time of late. */
  readonly light: boolean
  /** When the time that it has had would be no more than a light user's. */
  readonly evenAt: number
  /** Works for about a slice. Resolves to whether it has more to do. */
  takeTurn(): Promise<boolean>
}

/** Of those that have waited longest, the one that has had least. */
function mostDeserving(queue: ReadonlySet<TurnTaker>): TurnTaker | undefined {
  let [best, seen] = [undefined as TurnTaker | undefined, 0]
  for (const taker of queue) {
    if (taker.light) return taker
    if (!best || taker.evenAt < best.evenAt) best = taker
    if (++seen === COMPARED) break
  }
  return best
}

/**
 * Hands out the turns of one listener. Each pass of the event loop gets a slice for light users and a slice for heavy
 * ones, however many they are, as Node accepts only one socket in each pass.
 */
export class Turns {
  readonly #light = new Set<TurnTaker>()
  readonly #heavy = new Set<TurnTaker>()
  #scheduled = false
  #accepting = false
  #heavyAt = 0

  /** Whether heavy users are waiting for each other. */
  get contested(): boolean {
    return this.#heavy.size > 0
  }

  /** A socket has been accepted, so more may wait. For their sake the next pass is kept short. */
  hurry(): void {
    this.#accepting = true
  }

  ask(taker: TurnTaker): void {
    ;(taker.light ? this.#light : this.#heavy).add(taker)
    if (!this.#scheduled) nextTask(() => this.#pass())
    this.#scheduled = true
  }

  async #pass(): Promise<void> {
    const again: TurnTaker[] = []
    const hurried = this.#accepting && performance.now() - this.#heavyAt < PUT_OFF
    this.#accepting = false
    for (const queue of hurried ? [this.#light] : [this.#light, this.#heavy]) {
      const until = performance.now() + SLICE
      for (let taker = mostDeserving(queue); taker; taker = mostDeserving(queue)) {
        queue.delete(taker)
        if (await taker.takeTurn()) again.push(taker)
        if (performance.now() > until) break
      }
    }
    if (!hurried) this.#heavyAt = performance.now()
    for (const taker of again) this.ask(taker)
    this.#scheduled = this.#light.size + this.#heavy.size > 0
    if (this.#scheduled) nextTask(() => this.#pass())
  }
}
