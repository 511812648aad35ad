import { after, type Timer } from '../link/time.js'

const TICKS = 5
const PING_AFTER = 2

/**
 * Notices a link that has gone silent. It counts its own ticks and not the time, so a blocked event loop
 * or a throttled tab makes it slower to notice, but never makes it accuse the other end.
 */
export class Heartbeat {
  /** Set whenever anything arrives. */
  heard = true
  #silent = 0
  #timer: Timer | undefined

  /** Calls `dead` within `within` ms of silence, stretched by `patience`. 0 turns it off. */
  start(within: number, patience: number, ping: () => void, dead: () => void): void {
    this.stop()
    if (!within) return
    this.heard = true
    const tick = (): void => {
      this.#silent = this.heard ? 0 : this.#silent + 1
      this.heard = false
      if (this.#silent >= (TICKS - 1) * patience) dead()
      else {
        this.#timer = after(within / TICKS, tick)
        if (this.#silent >= PING_AFTER) ping()
      }
    }
    tick()
  }

  stop(): void {
    clearTimeout(this.#timer)
  }
}
