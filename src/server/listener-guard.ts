import { Guard, MAX_WEIGHT, type Verify } from '../connection/guard.js'
import type { Visit } from '../link/visit.js'
import type { Log } from '../report/logger.js'
import { type Credentials, type Identity, toCredentials } from '../wire/description.js'
import { type KiteError, refusal } from '../wire/error.js'
import { idsOf } from '../wire/jwt.js'
import { isPassing, tryLater } from '../wire/try-later.js'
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
    return this.#parts.checks.run(visit, weigh(presented, MAX_WEIGHT), async () => {
      const identity = await super.authenticate(presented, visit)
      if (this.#revoked && (await this.isRevoked(identity, toCredentials(presented)).catch(this.#failed)))
        throw wereRevoked()
      return identity
    })
  }

  /** Asks the hook of credentials that have been verified. Throws what that throws. */
  async isRevoked(identity: Identity, credentials: Credentials | undefined): Promise<boolean> {
    const revoked = this.#revoked
    if (!revoked) return false
    const ids = idsOf(credentials?.key)
    for (const id of ids.length ? ids : [undefined])
      if (await this.#parts.consult(() => revoked({ username: identity.username, id, identity }))) return true
    return false
  }

  /** The client is not told the cause, which may name a database. */
  readonly #failed = (thrown: unknown): never => {
    this.#parts.log('warning', 'Could not check credentials', thrown)
    if (isPassing(thrown)) throw tryLater('The credentials')
    throw refusal('authenticationError', 'The credentials could not be checked')
  }
}
