/**
 * What an end can do beyond version 0.1.0, which lists nothing. docs/protocol.md says what each allows.
 * `rights`: it follows new stamps, and its own identity. `direct`: it may have sessions that pass no router.
 * `pace`: it echoes marks, and takes slices and stream items in pieces. `query`: a circuit may be opened to a query.
 * `values`: it reads the kinds of value from `URL` on. `topics`: it answers the calls of topics.
 * `renew`: it has a source of fresh credentials.
 */
const ABILITIES = ['rights', 'direct', 'pace', 'query', 'values', 'topics', 'renew'] as const

export type Ability = (typeof ABILITIES)[number]

/** Those that do not depend on an end's options. */
export const COMMON_ABILITIES: readonly Ability[] = ['pace', 'query', 'values']

/** Connections with the same abilities share one list. */
const lists = new Map<string, readonly Ability[]>()

export function toAbilities(listed: unknown): readonly Ability[] {
  const found = ABILITIES.filter((ability) => Array.isArray(listed) && listed.includes(ability))
  const list = lists.get(found.join()) ?? found
  lists.set(found.join(), list)
  return list
}
