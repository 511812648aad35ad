import { Guard, MAX_WEIGHT, type Verify } from '../connection/guard.js'
import type { Visit } from '../link/visit.js'
import { hookFailed } from '../report/hook-failure.js'
import type { Log } from '../report/logger.js'
import { type Credentials, type Identity, sameHolder, toCredentials } from '../wire/description.js'
import { isDenial, type KiteError, refusal } from '../wire/error.js'
import { idsOf } from '../wire/jwt.js'
import { weigh } from '../wire/weight.js'
import type { Checks } from './checks.js'
import type { Consult } from './hooks.js'

/** A question for the `revoked` hook. */
export interface RevocationRequest {
  /** Whose credentials they are. */
  username: string
  /** The `jti` of the kite.key or token, or of the kite.key with which that token was fetched. Undefined if it has none. */
  id: string | undefined
  /** Who the credentials were verified to be. */
  identity: Identity
}

/** Says whether credentials that are otherwise valid have been withdrawn. */
export type Revoked = (request: RevocationRequest) => boolean | Promise<boolean>

export const wereRevoked = (): KiteError => refusal('authenticationError', 'The credentials have been revoked')

interface Parts {
  readonly checks: Checks
  readonly rights: { loggingIn(credentials: Credentials | undefined): void }
  readonly consult: Consult
  readonly log: Log
}

/** A listener's demand for credentials: within its room for checks, and of those that have not been revoked. */
export class ListenerGuard extends Guard {
  readonly #parts: Parts
  readonly #revoked: Revoked | undefined

  constructor(verify: Verify, revoked: Revoked | undefined, parts: Parts) {
    super(verify, parts.log)
    this.#parts = parts
    this.#revoked = revoked
  }

  override authenticate(presented: unknown, visit?: Visit): Promise<Identity> {
    this.#parts.rights.loggingIn(toCredentials(presented))
    return this.#parts.checks.run(visit, weigh(presented, MAX_WEIGHT), async () => {
      const identity = await super.authenticate(presented, visit)
      if (this.#revoked && (await this.isRevoked(identity, toCredentials(presented)))) throw wereRevoked()
      return identity
    })
  }

  /** Asks `auth` again about a user's credentials. Gives who that user is now, or nothing if they no longer prove it. */
  async verifyAgain(identity: Identity, presented: unknown, visit: Visit | undefined): Promise<Identity | undefined> {
    try {
      const current = await this.#parts.consult(() => super.authenticate(presented, visit))
      return sameHolder(current, identity) ? current : undefined
    } catch (error) {
      if (isDenial(error)) return undefined
      throw error
    }
  }

  /** Asks the hook of credentials that have been verified. Rejects with "try later" if the hook fails. */
  async isRevoked(identity: Identity, credentials: Credentials | undefined): Promise<boolean> {
    const revoked = this.#revoked
    if (!revoked) return false
    const ids = idsOf(credentials?.key)
    try {
      for (const id of ids.length ? ids : [undefined])
        if (await this.#parts.consult(() => revoked({ username: identity.username, id, identity }))) return true
      return false
    } catch (thrown) {
      if (isDenial(thrown)) return true
      throw hookFailed('revoked', thrown, this.#parts.log)
    }
  }
}
