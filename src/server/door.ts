import { Queue } from '../link/queue.js'
import type { Entrance, Knocker } from '../link/site.js'
import { nextTask, now } from '../link/time.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { networkOf } from './network.js'
import type { Turns } from './turns.js'

/** A socket in each of so many rounds of the event loop in a row means that more are waiting with the system. */
const STREAK = 16
/** Until those have been accepted, one is let in only every so many milliseconds. After that, so many in each round. */
const [PAUSE, AT_ONCE] = [8, 2]
/** What Linux would keep waiting. */
const LEAST_ROOM = 4096

/**
 * Where sockets wait, unread, when they come faster than they can be served. The system's own queue is first come, first
 * served, so one address could fill it for everybody. Here each address has a line, and the lines take turns.
 */
export class Door implements Entrance {
  readonly #room: number
  readonly #turns: Pick<Turns, 'hurry'>
  readonly #refused: (reason: KiteError) => void
  /** In the order of their turns. */
  readonly #lines = new Map<string | undefined, Queue<Knocker>>()
  #size = 0
  #streak = 0
  #knocked = false
  #scheduled = false
  #admittedAt = 0

  constructor(maxHandshakes: number, turns: Pick<Turns, 'hurry'>, refused: (reason: KiteError) => void) {
    this.#room = Math.max(maxHandshakes, LEAST_ROOM)
    this.#turns = turns
    this.#refused = refused
  }

  get crowded(): boolean {
    return this.#size > 0 || this.#streak >= STREAK
  }

  knock(): void {
    this.#knocked = true
    this.#schedule()
  }

  join(knocker: Knocker): void {
    const network = networkOf(knocker.peerAddress)
    const line = this.#lines.get(network) ?? new Queue()
    this.#lines.set(network, line)
    line.push(knocker)
    if (++this.#size > this.#room) this.#makeRoom(network, line)
    this.#turns.hurry()
    this.#schedule()
  }

  close(): void {
    for (const [network, line] of this.#lines) while (line.size) this.#take(network, line).turnAway()
  }

  #schedule(): void {
    if (!this.#scheduled) nextTask(() => this.#round())
    this.#scheduled = true
  }

  #round(): void {
    const knocked = this.#knocked
    this.#knocked = this.#scheduled = false
    this.#streak = knocked ? this.#streak + 1 : 0
    // Node accepts one socket in each round, and the work on those that are let in makes rounds long.
    const count = knocked ? Number(now() - this.#admittedAt >= PAUSE) : AT_ONCE
    for (let n = 0; n < count; n++) this.#admit()
    if (knocked || this.#size) this.#schedule()
  }

  #admit(): void {
    const [first] = this.#lines
    if (!first) return
    const [network, line] = first
    const knocker = this.#take(network, line)
    if (this.#lines.delete(network)) this.#lines.set(network, line)
    this.#admittedAt = now()
    knocker.admit()
  }

  /** The oldest of a line goes: of the newcomer's own if that is no shorter than the mean, and otherwise of the longest. */
  #makeRoom(network: string | undefined, own: Queue<Knocker>): void {
    let [where, line] = [network, own]
    if (own.size < this.#size / this.#lines.size)
      for (const [other, theirs] of this.#lines) if (theirs.size > line.size) [where, line] = [other, theirs]
    this.#refused(pastLimit('waitingSockets', 'Too many sockets are waiting'))
    this.#take(where, line).turnAway()
  }

  #take(network: string | undefined, line: Queue<Knocker>): Knocker {
    const knocker = line.shift() as Knocker
    this.#size--
    if (!line.size) this.#lines.delete(network)
    return knocker
  }
}
