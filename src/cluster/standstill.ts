import { now, pause } from '../util/time.js'

/**
 * Detects that this process has stalled. Its sockets may then hold old messages from kites that have since moved to
 * another router, and it would read those before it learns of the move.
 */
export class Standstill {
  readonly #tick: number
  #tickedAt = now()
  #recovery: Promise<void> | undefined

  /** `tick` is the milliseconds between two calls of `ticked`. */
  constructor(tick: number) {
    this.#tick = tick
  }

  ticked(): void {
    this.recovery()
    this.#tickedAt = now()
  }

  /** For one tick after a standstill, it gives a promise of the end of that tick. */
  recovery(): Promise<void> | undefined {
    if (now() - this.#tickedAt <= 2 * this.#tick) return this.#recovery
    const recovery = pause(this.#tick).then(() => {
      if (this.#recovery === recovery) this.#recovery = undefined
    })
    this.#tickedAt = now()
    this.#recovery = recovery
    return recovery
  }
}
