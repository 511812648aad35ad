import { tooSlow } from '../connection/handshake.js'
import type { LinkOverflow } from '../link/link.js'
import { Roster, type Slot } from '../link/roster.js'
import type { Guest, WaitingRoom } from '../link/site.js'
import { after, type Timer } from '../link/time.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { MemoryCap, type MemoryHolder } from './memory-cap.js'
import { networkOf } from './network.js'
import type { TurnClock } from './turn-clock.js'
import type { Turns } from './turns.js'

/** An address that has this many guests makes room for its next one itself. */
const CROWD = 8
/** Guests are counted for far more than most come to hold. With less slack, adding them up takes a sixth of a crowded listener's time. */
const SLACK = 1 / 4

interface LobbyLimits {
  readonly guests: number
  readonly bytes: number
  readonly timeout: number
}

interface LobbyTurns {
  readonly turns: Pick<Turns, 'hurry'>
  readonly newcomers: Pick<TurnClock, 'run' | 'waiting'>
}

/** A guest's place. Each counts for itself, as nobody knows yet whose it is. */
class Place implements MemoryHolder {
  readonly share = undefined
  /** Among all the guests, and among those of its address. */
  readonly slots: readonly [Slot<Place>, Slot<Place>]
  timer: Timer | undefined

  constructor(
    readonly guest: Guest,
    readonly address: string | undefined,
    readonly lobby: Lobby,
    all: Roster<Place>,
    readonly neighbours: Roster<Place>,
  ) {
    this.slots = [all.add(this), neighbours.add(this)]
  }

  get heldBytes(): number {
    return this.guest.heldBytes
  }

  evict(reason: Error): void {
    this.lobby.leave(this.guest)
    this.guest.evict(reason)
  }
}

/**
 * The sockets and links that have not logged in, capped together in number and in memory. A newcomer is never turned
 * away: one that has waited longer goes.
 */
export class Lobby implements WaitingRoom {
  readonly #limits: LobbyLimits
  readonly #refused: (reason: KiteError) => void
  readonly #turns: LobbyTurns
  readonly #byGuest = new WeakMap<Guest, Place>()
  readonly #places = new Roster<Place>()
  readonly #byAddress = new Map<string | undefined, Roster<Place>>()
  readonly #memory: MemoryCap

  constructor(limits: LobbyLimits, turns: LobbyTurns, refused: (reason: KiteError) => void) {
    this.#turns = turns
    this.#limits = limits
    this.#refused = refused
    this.#memory = new MemoryCap(limits.bytes, this.#places, refused, SLACK)
  }

  get size(): number {
    return this.#places.size
  }

  get heldBytes(): number {
    return this.#memory.heldBytes
  }

  enter(guest: Guest & { readonly mayHold: number }): void {
    this.stay(guest)
    this.startTime(guest)
    // What a socket reads is not reported, so each stay counts for all that it may come to hold.
    this.#memory.grew(guest.mayHold)
  }

  stay(guest: Guest): void {
    this.leave(guest)
    // Past that, sockets are better left with the system, where they take nobody's place.
    if (this.#turns.newcomers.waiting < this.#limits.guests / 8) this.#turns.turns.hurry()
    const address = networkOf(guest.peerAddress)
    if (this.size >= this.#limits.guests) this.#makeRoom(address)
    const neighbours = this.#byAddress.get(address) ?? new Roster<Place>()
    this.#byAddress.set(address, neighbours)
    this.#byGuest.set(guest, new Place(guest, address, this, this.#places, neighbours))
  }

  inTurn(task: () => unknown): Promise<unknown> {
    return this.#turns.newcomers.run(task)
  }

  /** Starts a guest's time, unless it is running. */
  startTime(guest: Guest): void {
    const place = this.#byGuest.get(guest)
    const { timeout } = this.#limits
    if (place) place.timer ??= after(timeout, () => this.#evict(place, () => tooSlow(timeout)), true)
  }

  leave(guest: Guest): void {
    const place = this.#byGuest.get(guest)
    if (!place) return
    clearTimeout(place.timer)
    this.#byGuest.delete(guest)
    this.#places.remove(place.slots[0])
    place.neighbours.remove(place.slots[1])
    if (!place.neighbours.size) this.#byAddress.delete(place.address)
  }

  expel(guest: Guest, { limit, message }: LinkOverflow): void {
    const reason = pastLimit(limit, message)
    this.#refused(reason)
    this.leave(guest)
    guest.evict(reason)
  }

  grew(bytes: number): void {
    this.#memory.grew(bytes)
  }

  #makeRoom(address: string | undefined): void {
    const neighbours = this.#byAddress.get(address)
    const [oldest] = neighbours && neighbours.size >= CROWD ? neighbours : this.#places
    this.#evict(oldest, () => pastLimit('maxHandshakes', 'Too many are waiting to log in'))
  }

  #evict(place: Place | undefined, why: () => KiteError): void {
    const reason = why()
    this.#refused(reason)
    place?.evict(reason)
  }
}
