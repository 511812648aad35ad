import { noop } from '../util/time.js'
import { type Identity, tenantOf } from '../wire/description.js'
import { isDenial, messageOf } from '../wire/error.js'

/** The options that keep customers apart. */
export interface TenantOptions<Id = Identity> {
  /** Gives a verified user's tenant, as text or a number, which becomes `identity.tenant`. Tenants see nothing of each other. A user with none is alone. */
  tenant?(identity: Id): unknown
  /** Usernames whose kites everyone may see and call, and which may reach everyone. They belong to no tenant. */
  shared?: readonly string[]
}

const MAX_TENANT = 256

/** Who belongs with whom at one listener. */
export class Tenants {
  readonly shared: readonly string[]
  readonly #tenant: TenantOptions['tenant']

  constructor({ tenant, shared = [] }: TenantOptions) {
    this.#tenant = tenant
    this.shared = [...new Set(shared)]
  }

  get enabled(): boolean {
    return !!this.#tenant
  }

  /** Without the option, a claim of that name means nothing here. */
  of(identity: Identity | undefined): string | undefined {
    return this.#tenant && tenantOf(identity)
  }

  isShared(identity: Identity | undefined): boolean {
    return !!identity && this.shared.includes(identity.username)
  }

  /** One key for all who may see and call each other: a tenant, or a user who has none. */
  groupOf(identity: Identity | undefined): string {
    const tenant = this.of(identity)
    return tenant === undefined ? `user ${identity?.username ?? ''}` : `tenant ${tenant}`
  }

  /** Gives a verified identity its tenant. Whatever it had under that name is replaced, so that nobody can claim one. */
  assign(identity: Identity): Identity {
    if (!this.#tenant) return identity
    const { tenant: _claimed, ...others } = identity
    const tenant = this.isShared(identity) ? undefined : this.#ask(identity)
    return tenant ? { ...others, tenant } : others
  }

  #ask(identity: Identity): string {
    try {
      const answer = this.#tenant?.(identity) ?? ''
      if (Number.isFinite(answer) || (typeof answer === 'string' && answer !== '*' && answer.length <= MAX_TENANT))
        return String(answer)
      Promise.resolve(answer).catch(noop)
      throw new TypeError(`it must answer at once, with text of up to ${MAX_TENANT} characters that is not "*"`)
    } catch (thrown) {
      if (isDenial(thrown)) throw thrown
      const failure = new Error(`The function tenant failed for "${identity.username}": ${messageOf(thrown)}`)
      throw Object.assign(failure, { stack: Object(thrown).stack })
    }
  }
}
