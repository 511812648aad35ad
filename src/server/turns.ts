/** Milliseconds of work for one user, after which the others get the event loop. */
export const SLICE = 4

/** Someone whose work waits for a turn. */
export interface TurnTaker {
  /** Whether it has had little time of late. */
  readonly light: boolean
  /** Works for about a slice. Resolves to whether it has more to do. */
  takeTurn(): Promise<boolean>
}

/**
 * Hands out the turns of one listener. Each pass of the event loop gets a slice for light users and a slice for heavy
 * ones, however many they are, as Node accepts only one socket in each pass.
 */
export class Turns {
  readonly #light = new Set<TurnTaker>()
  readonly #heavy = new Set<TurnTaker>()
  #scheduled = false

  ask(taker: TurnTaker): void {
    ;(taker.light ? this.#light : this.#heavy).add(taker)
    if (!this.#scheduled) setImmediate(() => this.#pass())
    this.#scheduled = true
  }

  async #pass(): Promise<void> {
    const again: TurnTaker[] = []
    for (const queue of [this.#light, this.#heavy]) {
      const until = performance.now() + SLICE
      for (const taker of queue) {
        queue.delete(taker)
        if (await taker.takeTurn()) again.push(taker)
        if (performance.now() > until) break
      }
    }
    for (const taker of again) this.ask(taker)
    this.#scheduled = this.#light.size + this.#heavy.size > 0
    if (this.#scheduled) setImmediate(() => this.#pass())
  }
}
