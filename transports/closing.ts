import type { Socket } from 'node:net'
import { CLOSE_GRACE } from '../src/link/link.js'
import { Queue } from '../src/link/queue.js'
import { after, nextTask, type Timer } from '../src/link/time.js'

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

/** Sockets that are taken down in one pass of the event loop. */
const ENDS_PER_PASS = 32
const ends = new Queue<() => void>()
let endsInPass = 0

function takeEnds(): void {
  for (endsInPass = 0; ends.size && endsInPass < ENDS_PER_PASS; endsInPass++) ends.shift()?.()
  if (endsInPass) nextTask(takeEnds)
}

/**
 * Takes down a socket whose other end has hung up, at once unless many have. That takes several system calls, and the
 * messages of everyone else are reported only after those of the thousands that went first.
 */
export function endInTurn(takeDown: () => void): void {
  if (!endsInPass) nextTask(takeEnds)
  if (endsInPass++ < ENDS_PER_PASS) takeDown()
  else ends.push(takeDown)
}

type EndListener = (this: Socket) => void

/** Whoever added the listener can still take it off, by its `listener`. */
function inTurn(listener: EndListener): EndListener {
  function putOff(this: Socket): void {
    endInTurn(() => this.destroyed || listener.call(this))
  }
  return Object.assign(putOff, { listener })
}

const standIns = new WeakMap<EndListener, EndListener>()

/** Puts the latest listener for the end of a socket under `endInTurn`. `shared` says that many sockets have that one. */
export function putOffEnd(socket: Socket, shared = false): void {
  const listener = socket.listeners('end').at(-1) as EndListener | undefined
  if (!listener) return
  const standIn = standIns.get(listener) ?? inTurn(listener)
  if (shared) standIns.set(listener, standIn)
  socket.off('end', listener).on('end', standIn)
}
