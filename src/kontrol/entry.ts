import { sameInstance } from '../connection/incarnation.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { sameHolder } from '../wire/description.js'

/** One claim to an id. Entries are never changed, only replaced. */
export interface Entry {
  readonly info: KiteInfo
  readonly identity: Identity | undefined
  readonly methods: readonly string[]
  readonly url: string | undefined
  /** Nobody finds a kite that is draining, but sessions with it can still resume. */
  readonly draining?: boolean
  /** For a kite that has lost its link: until when it may resume, on the `performance.now()` clock. Nobody finds it. */
  readonly awayUntil?: number
  /** See `Incarnation`. */
  readonly instance: string | undefined
  readonly serial: number
  /** When it was registered. It decides between claims to one id, and is later than any claim that it found. */
  readonly since: number
  /** What holds it here: its connection, or the router that told of it. */
  readonly owner: object
  /** Whether that is another router. */
  readonly far?: boolean
}

export const isListed = (entry: Entry | undefined): entry is Entry => !!entry && !entry.draining && !entry.awayUntil

/** Whether the kite of the first claim has connected again since, and made the second. */
export const hasMoved = (from: Entry, to: Entry): boolean => sameInstance(from, to) && to.serial > from.serial

const rankOf = ({ draining, awayUntil }: Entry): number => (draining ? 0 : awayUntil ? 1 : 2)

/**
 * Routers can disagree for a while, and each must pick the same. The id stays with the user who had it first, and goes
 * to their latest kite, preferring one that is there to one that is away, and that to one that drains.
 */
export function winnerOf(claims: readonly Entry[]): Entry | undefined {
  if (claims.length < 2) return claims[0]
  const byAge = [...claims].sort((a, b) => a.since - b.since || (String(a.instance) < String(b.instance) ? -1 : 1))
  return byAge
    .filter((claim) => sameHolder(claim.identity, byAge[0]?.identity))
    .filter((claim, _, own) => !own.some((other) => hasMoved(claim, other)))
    .sort((a, b) => rankOf(a) - rankOf(b))
    .at(-1)
}
