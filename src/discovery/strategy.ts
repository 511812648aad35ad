/** How a peer chooses among the kites that match. */
export type Strategy = 'least-busy' | 'round-robin' | 'random'

export const STRATEGIES: readonly Strategy[] = ['least-busy', 'round-robin', 'random']

/** FNV-1a, then a finaliser, since keys and ids often differ only in their last character. */
function hash(text: string): number {
  let state = 0x811c9dc5
  for (let i = 0; i < text.length; i++) state = Math.imul(state ^ text.charCodeAt(i), 0x01000193)
  state = Math.imul(state ^ (state >>> 16), 0x85ebca6b)
  state = Math.imul(state ^ (state >>> 13), 0xc2b2ae35)
  return (state ^ (state >>> 16)) >>> 0
}

/** Rendezvous hashing: a key belongs to the kite for which this is lowest. */
export const shardCost = (id: string, key: string): number => hash(`${id}\0${key}`)
