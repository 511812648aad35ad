import { INFO_FIELDS } from '../wire/description.js'
import type { Query } from '../wire/registry.js'
import type { Entry } from './entry.js'
import { isListed } from './entry.js'
import { versionMatcher } from './version.js'

/** A checked query, and the one index key under which everything that matches it is filed. */
export class Selector {
  readonly key: string
  readonly #version: ((version: string) => boolean) | undefined

  /** With a `scope`, it matches only that user's kites. */
  constructor(
    readonly query: Query,
    readonly scope: string | undefined = query.username,
  ) {
    const field = (['id', 'name', 'method'] as const).find((name) => query[name])
    this.key = field ? `${field}:${query[field]}` : ''
    this.#version = query.version ? versionMatcher(query.version) : undefined
  }

  matches(entry: Entry | undefined): entry is Entry {
    return isListed(entry) && this.describes(entry)
  }

  /** Whether it would match if it were listed. */
  describes(entry: Entry): boolean {
    const { query } = this
    return (
      (this.scope === undefined || this.scope === entry.info.username) &&
      INFO_FIELDS.every((field) => field === 'version' || !query[field] || query[field] === entry.info[field]) &&
      (!query.method || entry.methods.includes(query.method)) &&
      (this.#version?.(entry.info.version) ?? true)
    )
  }
}
