import { pastLimit } from '../wire/limits.js'
import type { Waiter } from './task-line.js'
import { TurnClock } from './turn-clock.js'
import type { Turns } from './turns.js'

/** Caps on what all the connections of one user may have at once. With authentication off, each connection is a user. */
export interface UserLimits {
  /** Connections, and registrations over HTTP. Default: as many as the listener takes. */
  connections: number
  /** Circuits that they opened at this router. Default 262,144. */
  circuits: number
  /** Watchers of the registry. Default 262,144. */
  watchers: number
  /** Calls to kontrol, and requests to the gateway, that are not yet answered. Default 65,536. */
  lookups: number
  /** Subscriptions to topics. Default 262,144. */
  subscriptions: number
}

export const DEFAULT_USER_LIMITS: UserLimits = {
  subscriptions: 262_144,
  connections: Infinity,
  circuits: 262_144,
  watchers: 262_144,
  lookups: 65_536,
}

/** One user's share of a listener: how much of each kind of thing they have, and their turns on the event loop. */
export class Share extends TurnClock {
  readonly #limits: UserLimits
  readonly #counts: UserLimits = { connections: 0, circuits: 0, watchers: 0, lookups: 0, subscriptions: 0 }
  readonly #turns: Turns
  readonly #onEmpty: (() => void) | undefined
  #small: TurnClock | undefined

  constructor(limits: UserLimits, turns: Turns, onEmpty?: () => void) {
    super(turns)
    this.#turns = turns
    this.#limits = limits
    this.#onEmpty = onEmpty
  }

  get connections(): number {
    return this.#counts.connections
  }

  /** The turns of their small messages, which wait neither for their own other work nor for that of others. */
  get small(): TurnClock {
    this.#small ??= new TurnClock(this.#turns, 'small')
    return this.#small
  }

  /** A small message can be the last part of a large one. */
  override get running(): number {
    return super.running || (this.#small?.running ?? 0)
  }

  override turn(): Promise<void> | undefined {
    return this.#small?.running ? this.#small.turn() : super.turn()
  }

  override hasten(waiter: Waiter): void {
    this.#small?.hasten(waiter)
    super.hasten(waiter)
  }

  /** Throws at the limit. */
  take(kind: keyof UserLimits): void {
    const limit = this.#limits[kind]
    if (this.#counts[kind] >= limit) throw pastLimit(`perUser.${kind}`, `This user has ${limit} ${kind} already`)
    this.#counts[kind]++
  }

  give(kind: keyof UserLimits): void {
    if (!--this.#counts[kind] && !Object.values(this.#counts).some(Boolean)) this.#onEmpty?.()
  }
}
