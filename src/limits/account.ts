import { pastLimit } from '../wire/limits.js'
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
  /** Topics that they were the first to publish to, and that have had a message in the last two minutes. Default 100,000. */
  topics: number
}

export const DEFAULT_USER_LIMITS: UserLimits = {
  connections: Infinity,
  circuits: 262_144,
  watchers: 262_144,
  lookups: 65_536,
  subscriptions: 262_144,
  topics: 100_000,
}

/** What is counted for a user: the things that have a quota, the bytes of their running calls, and clients before login. */
type Counted = keyof UserLimits | 'callBytes' | 'pendingLogins'

/** One user's turns and quotas at a listener. Before login, a network address counts as a user. */
export class Account {
  readonly #counts = new Map<Counted, number>()
  readonly #quotas: UserLimits
  readonly #inUse: ((inUse: boolean) => void) | undefined

  /** `inUse` is told when the account gets its first thing, and when it has lost its last. */
  constructor(
    readonly turns: Turns,
    quotas: UserLimits,
    inUse?: (inUse: boolean) => void,
  ) {
    this.#quotas = quotas
    this.#inUse = inUse
  }

  count(kind: Counted): number {
    return this.#counts.get(kind) ?? 0
  }

  /** Counts one more. Throws if the quota is used up. */
  take(kind: keyof UserLimits): void {
    const quota = this.#quotas[kind]
    if (this.count(kind) >= quota)
      throw pastLimit(`perUser.${kind}`, `This user or tenant has ${quota} ${kind} already`)
    this.add(kind, 1)
  }

  give(kind: keyof UserLimits): void {
    this.add(kind, -1)
  }

  /** Changes a count, whatever its quota. */
  add(kind: Counted, amount: number): void {
    const [count, wasEmpty] = [this.count(kind) + amount, !this.#counts.size]
    if (count) this.#counts.set(kind, count)
    else this.#counts.delete(kind)
    if (wasEmpty !== !this.#counts.size) this.#inUse?.(wasEmpty)
  }
}
