/**
 * What an end can do beyond version 0.1.0, which lists nothing. docs/protocol.md says what each allows.
 * `rights`: it follows new stamps, and its own identity. `direct`: it may have sessions that pass no router.
 */
const ABILITIES = ['rights', 'direct'] as const

export type Ability = (typeof ABILITIES)[number]

const NONE: readonly Ability[] = []

export const toAbilities = (listed: unknown): readonly Ability[] =>
  Array.isArray(listed) ? ABILITIES.filter((ability) => listed.includes(ability)) : NONE
