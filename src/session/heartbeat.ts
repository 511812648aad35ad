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
  #tick: ((probing?: boolean) => void) | undefined

  /** Calls `dead` within `within` ms of silence, stretched by `patience`. 0 turns it off. */
  start(within: number, patience: number, ping: () => void, dead: () => void, unref = false): void {
    this.stop()
    if (!within) return
    const last = (TICKS - 1) * patience
    const tick = (probing = false): void => {
      this.#silent = probing ? last - 1 : this.heard ? 0 : this.#silent + 1
      this.heard = false
      clearTimeout(this.#timer)
      if (this.#silent >= last) dead()
      else {
        this.#timer = after(within / TICKS, tick, unref)
        if (this.#silent >= PING_AFTER) ping()
      }
    }
    this.heard = true
    this.#tick = tick
    tick()
  }

  /** Pings now, and gives the other end one tick to be heard. */
  probe(): void {
    this.#tick?.(true)
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#tick = undefined
  }
}
