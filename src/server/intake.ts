import type { Waiter } from './task-line.js'
import type { TurnClock } from './turn-clock.js'

/** Reading this much from a socket, and collecting it later, is taken to be a millisecond of work. */
const PORTION = 256 * 1024

/** Puts the reading of one long message under its user's turns. It happens outside them, before any handler sees it. */
export class Intake {
  readonly #reader: Waiter
  #bytes = 0

  constructor(reader: Waiter) {
    this.#reader = reader
  }

  /** Gives a promise if no more should be read until that resolves. */
  took(bytes: number, share: TurnClock): Promise<void> | undefined {
    this.#bytes += bytes
    if (this.#bytes <= PORTION) return undefined
    this.#bytes = 0
    if (!share.start()) return this.#payInTurn(share)
    share.spend(1)
    return void share.stop()
  }

  /** One who has gone reads no more. To charge for it would let go of such readers more slowly than they can come. */
  async #payInTurn(share: TurnClock): Promise<void> {
    await share.nextTurn(this.#reader)
    if (!this.#reader.gone) share.spend(1)
  }
}
