import type { TurnClock } from './turn-clock.js'

/** Reading this much from a socket, and collecting it later, is taken to be a millisecond of work. */
const PORTION = 256 * 1024

/** Puts the reading of one long message under its user's turns. It happens outside them, before any handler sees it. */
export class Intake {
  #bytes = 0

  /** Gives a promise if no more should be read until that resolves. */
  took(bytes: number, share: TurnClock): Promise<void> | undefined {
    this.#bytes += bytes
    if (this.#bytes <= PORTION) return undefined
    this.#bytes = 0
    if (!share.start()) return share.nextTurn().then(() => share.spend(1))
    share.spend(1)
    return void share.stop()
  }
}
