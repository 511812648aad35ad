import type { Socket } from 'node:net'
import { CLOSE_GRACE } from '../src/link/link.js'
import { after, type Timer } from '../src/util/time.js'

/** Destroys a closing link once a grace period passes in which nothing more of it was written. Returns the undo. */
export function destroyWhenStalled(unwritten: () => number, destroy: () => void, grace = CLOSE_GRACE): () => void {
  let timer: Timer
  const wait = (before: number): void => {
    timer = after(grace, () => (unwritten() < before ? wait(unwritten()) : destroy()))
  }
  wait(unwritten())
  return () => clearTimeout(timer)
}

const MAX_LINGERING = 256
const MAX_LINGERING_BYTES = 64 * 1024 * 1024
let lingering = 0
let lingeringBytes = 0

/**
 * Destroys a socket after a grace period, or returns false if too many wait for that. Destroying one that has bytes
 * unread resets it, and the other end may then never read what was written last. `heldBytes` stay in memory with it.
 */
export function linger(socket: Socket, heldBytes = 0): boolean {
  if (lingering >= MAX_LINGERING || lingeringBytes + heldBytes > MAX_LINGERING_BYTES || socket.destroyed) return false
  const timer = after(CLOSE_GRACE, () => socket.destroy(), true)
  lingering++
  lingeringBytes += heldBytes
  socket.unref().once('close', () => {
    lingering--
    lingeringBytes -= heldBytes
    clearTimeout(timer)
  })
  socket.end()
  return true
}

export const alreadyClosed = (what: string): Error =>
  new TypeError(`This ${what} is already closed. Give the kite one that is open or still opening`)
