import { now, pause } from '../util/time.js'

/**
 * Notices that this process has stood still. Its sockets may then hold messages of kites that have long gone on at another
 * router, and it reads those before it hears that they have.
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
