import { CLOSE_GRACE } from '../src/link/link.js'
import { after, type Timer } from '../src/link/time.js'

/** Destroys a closing link once a grace period passes in which nothing more of it was written. Returns the undo. */
export function destroyWhenStalled(unwritten: () => number, destroy: () => void, grace = CLOSE_GRACE): () => void {
  let timer: Timer
  const wait = (before: number): void => {
    timer = after(grace, () => (unwritten() < before ? wait(unwritten()) : destroy()))
  }
  wait(unwritten())
  return () => clearTimeout(timer)
}

export const alreadyClosed = (what: string): Error =>
  new TypeError(`This ${what} is already closed. Give the kite one that is open or still opening`)
