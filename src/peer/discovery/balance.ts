import type { Request } from '../../calls/request.js'
import type { Member, Roster } from './roster.js'

/** How a peer chooses among the kites that match. */
export type Strategy = 'least-busy' | 'round-robin' | 'random'

export const STRATEGIES: readonly Strategy[] = ['least-busy', 'round-robin', 'random']

/** Any kite that has a link is preferred to one whose session waits to resume. */
const SUSPENDED = 1e9

/** FNV-1a, then a finaliser, since keys and ids often differ only in their last character. */
function hash(text: string): number {
  let state = 0x811c9dc5
  for (let i = 0; i < text.length; i++) state = Math.imul(state ^ text.charCodeAt(i), 0x01000193)
  state = Math.imul(state ^ (state >>> 16), 0x85ebca6b)
  state = Math.imul(state ^ (state >>> 13), 0xc2b2ae35)
  return (state ^ (state >>> 16)) >>> 0
}

/** Chooses the member with the lowest cost. A sharded call goes by rendezvous hashing, and waits for its owner to resume. */
export function choose(roster: Roster, strategy: Strategy, request: Request): Member | undefined {
  const { members, routes } = roster
  const count = members.length
  const first = strategy === 'random' ? Math.floor(Math.random() * count) : roster.turn
  let best: Member | undefined
  let lowest = Infinity
  for (let step = 0; step < count && lowest > 0; step++) {
    const index = (first + step) % count
    const member = members[index] as Member
    const { id } = member.listing
    const route = routes.get(id)
    if (route?.channel?.draining || request.tried?.includes(id)) continue
    let cost = route && route.state !== 'open' && (route.channel || !member.listed) ? SUSPENDED : 0
    if (request.shard !== undefined) cost = 1 + hash(`${id}\0${request.shard}`)
    else if (strategy === 'least-busy' && count > 1) cost += route?.load ?? 0
    if (cost >= lowest) continue
    best = member
    lowest = cost
    roster.turn = index + 1
  }
  return best
}
