import { INFO_FIELDS } from '../../wire/description.js'
import type { Listing } from '../../wire/registry.js'
import { matches } from './format.js'

/** The kites of one name in one tenant. */
export interface Group {
  key: string
  name: string
  /** Empty if they have none. */
  tenant: string
  kites: [Listing, ...Listing[]]
}

export const groupKey = ({ tenant = '', name }: Listing): string => JSON.stringify([tenant, name])

export const labelsOf = ({ labels = {} }: Listing): string[] =>
  Object.entries(labels).map(([label, value]) => `${label}=${value}`)

export const isFound = (words: string[], kite: Listing): boolean =>
  !words.length ||
  matches(words, [...INFO_FIELDS.map((field) => kite[field]), kite.tenant, ...labelsOf(kite), ...kite.methods])

const { compare } = new Intl.Collator(undefined, { numeric: true })

/** In the order of tenant, name and host. */
export function toGroups(kites: Listing[]): Group[] {
  const groups = new Map<string, Group>()
  for (const kite of kites.toSorted((a, b) => compare(a.hostname, b.hostname) || compare(a.id, b.id))) {
    const key = groupKey(kite)
    const group = groups.get(key)
    if (group) group.kites.push(kite)
    else groups.set(key, { key, name: kite.name, tenant: kite.tenant ?? '', kites: [kite] })
  }
  return [...groups.values()].sort((a, b) => compare(a.tenant, b.tenant) || compare(a.name, b.name))
}
