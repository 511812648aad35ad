import { INFO_FIELDS } from '../wire/description.js'
import { ANY, hasLabels, type Query } from '../wire/registry.js'
import type { Entry } from './entry.js'
import { isListed } from './entry.js'
import { versionMatcher } from './version.js'

/** The only kites that a lookup may give: those of a tenant, and those of some users who have none. */
export interface Scope {
  readonly tenant: string | undefined
  readonly users: readonly string[]
}

const named = (field: string | undefined): string | undefined => (field === ANY ? undefined : field)

/** A checked query, and where in the registry's indexes everything that matches it is filed. */
export class Selector {
  readonly key: string
  /** Whose kites may match. Undefined for anyone's. */
  readonly owners: Scope | undefined
  readonly #scope: Scope | undefined
  readonly #version: ((version: string) => boolean) | undefined

  /** `tenantOf` gives an entry's tenant, which only a listener with tenants knows. */
  constructor(
    readonly query: Query,
    scope?: Scope,
    readonly tenantOf: (entry: Entry) => string | undefined = () => undefined,
  ) {
    const field = (['id', 'name', 'method'] as const).find((name) => query[name])
    const [tenant, username] = [named(query.tenant), named(query.username)]
    this.key = field ? `${field}:${query[field]}` : ''
    this.owners = scope ?? (tenant ? { tenant, users: [] } : username ? { tenant, users: [username] } : undefined)
    this.#scope = scope
    this.#version = query.version ? versionMatcher(query.version) : undefined
  }

  matches(entry: Entry | undefined): entry is Entry {
    return isListed(entry) && this.describes(entry)
  }

  /** Whether it would match if it were listed. */
  describes(entry: Entry): boolean {
    const [{ query }, scope, { info }, tenant] = [this, this.#scope, entry, this.tenantOf(entry)]
    return (
      (!scope || (tenant === undefined ? scope.users.includes(info.username) : tenant === scope.tenant)) &&
      (!named(query.tenant) || query.tenant === tenant) &&
      INFO_FIELDS.every(
        (field) =>
          field === 'version' ||
          !query[field] ||
          query[field] === info[field] ||
          (field === 'username' && query[field] === ANY),
      ) &&
      (!query.method || entry.methods.includes(query.method)) &&
      hasLabels(info, query) &&
      (this.#version?.(info.version) ?? true)
    )
  }
}
