import type { Tenants } from '../rights/tenants.js'
import type { Identity } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import { type TopicRef, toTopicRef } from './batch.js'

/** A topic as a listener knows it. */
export interface ResolvedTopic {
  readonly name: string
  readonly tenant: string | undefined
  /** Its name in the hub and the store. */
  readonly key: string
}

/** The start of the keys of a tenant's topics, or of a user's who has no tenant. No other topic's name may start like it. */
const prefixOf = (kind: 'tenant' | 'user', owner: string): string => `\0${kind} ${JSON.stringify(owner)} `

/** Gives each tenant topics of its own. The listener and the shared users have those of no tenant, and may name any tenant's. */
export class TopicNamespace {
  readonly #tenants: Tenants

  constructor(tenants: Tenants) {
    this.#tenants = tenants
  }

  /** Whether this identity may use the topics of the tenant that it has named. */
  mayName({ tenant }: ResolvedTopic, identity: Identity | undefined): boolean {
    return tenant === this.#tenants.of(identity) || this.#tenants.isShared(identity)
  }

  resolve(given: unknown, identity: Identity | undefined | 'listener'): ResolvedTopic {
    const ref = toTopicRef(given)
    const [name, named] = typeof ref === 'string' ? [ref] : ref
    if (!this.#tenants.enabled) {
      if (named) throw refusal('argumentError', 'There are no tenants here. The listener needs the option tenant')
      return { name, tenant: undefined, key: name }
    }
    if (name.startsWith('\0')) throw refusal('argumentError', "A topic's name may not start with the character 0")
    const tenant = named ?? (identity === 'listener' ? undefined : this.#tenants.of(identity))
    return { name, tenant, key: this.#prefix(tenant, identity) + name }
  }

  /** The topic that has this key, if the identity could name it. */
  fromKey(key: string, identity: Identity | undefined): TopicRef | undefined {
    if (!this.#tenants.enabled) return key
    const own = this.#prefix(this.#tenants.of(identity), identity)
    if (own ? key.startsWith(own) : !key.startsWith('\0')) return key.slice(own.length)
    const [prefix, tenant] = (!own && /^\0tenant ("(?:[^"\\]|\\.)*") /s.exec(key)) || []
    return prefix ? [key.slice(prefix.length), JSON.parse(String(tenant))] : undefined
  }

  #prefix(tenant: string | undefined, identity: Identity | undefined | 'listener'): string {
    if (tenant !== undefined) return prefixOf('tenant', tenant)
    return identity === 'listener' || this.#tenants.isShared(identity) ? '' : prefixOf('user', identity?.username ?? '')
  }
}
