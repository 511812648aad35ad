import { Guard, MAX_WEIGHT, type Verify } from '../connection/guard.js'
import type { Accounts } from '../limits/accounts.js'
import type { Refusals } from '../limits/refusals.js'
import type { ClientInfo } from '../link/client-info.js'
import { hookFailed } from '../report/hook-failure.js'
import type { Log } from '../report/logger.js'
import { fieldsOf } from '../report/logger.js'
import { within } from '../util/time.js'
import type { KiteInfo } from '../wire/description.js'
import { type Credentials, type Identity, sameHolder, toCredentials } from '../wire/description.js'
import { isDenial, type KiteError, refusal } from '../wire/error.js'
import { idsOf } from '../wire/jwt.js'
import { pastLimit } from '../wire/limits.js'
import { weigh } from '../wire/weight.js'
import type { Denials } from './denials.js'
import type { Tenants } from './tenants.js'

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

/** Milliseconds that a hook has to answer. Watchers and `recheck()` wait for it. */
const HOOK_TIMEOUT = 30_000

export const withinHookTimeout = <Answer>(answer: Promise<Answer>): Promise<Answer> =>
  within(HOOK_TIMEOUT, answer, () => refusal('timeout', `The hook gave no answer within ${HOOK_TIMEOUT} ms`), true)

/** About what a login takes beside its client's own bytes. */
const LOGIN_BYTES = 4 * 1024

interface Dependencies {
  readonly accounts: Accounts
  readonly refusals: Refusals
  readonly rights: {
    ask<Answer>(question: () => Answer | PromiseLike<Answer>): Answer | Promise<Answer>
    verifying(credentials: Credentials | undefined): void
  }
  readonly tenants: Tenants
  readonly denials: Denials
  readonly log: Log
}

/** A listener's demand for credentials: `auth`, and then `revoked`. */
export class ListenerGuard extends Guard {
  readonly #dependencies: Dependencies
  readonly #revoked: Revoked | undefined

  constructor(verify: Verify, revoked: Revoked | undefined, dependencies: Dependencies) {
    super((...given) => withinHookTimeout(Promise.resolve(verify(...given))), dependencies.log)
    this.#dependencies = dependencies
    this.#revoked = revoked
  }

  override authenticate(presented: unknown, client?: ClientInfo, info?: KiteInfo): Promise<Identity> {
    const credentials = toCredentials(presented)
    this.#dependencies.rights.verifying(credentials)
    return countLogin(this.#dependencies, client, weigh(presented, MAX_WEIGHT), async () => {
      const identity = await super.authenticate(presented, client, info).catch((error: KiteError) => {
        if (isDenial(error)) this.denied({ info, identity: undefined }, 'auth', error.message)
        throw error
      })
      if (await this.#isRevoked(identity, credentials, info)) throw wereRevoked()
      return identity
    })
  }

  /** Who the holder of credentials that were once accepted is now. Rejects with "try later" if a hook fails. */
  async recheck(
    identity: Identity,
    credentials: Credentials | undefined,
    client: ClientInfo | undefined,
    asksAuth: boolean,
  ): Promise<Identity | 'revoked' | 'refused'> {
    if (asksAuth) this.#dependencies.rights.verifying(credentials)
    if (await this.#isRevoked(identity, credentials)) return 'revoked'
    try {
      const current = asksAuth ? await super.authenticate(credentials, client) : identity
      return sameHolder(current, identity) ? current : 'refused'
    } catch (error) {
      if (isDenial(error)) return 'refused'
      throw error
    }
  }

  protected override complete(identity: Identity): Identity {
    return this.#dependencies.tenants.assign(identity)
  }

  protected override denied(who: Parameters<Denials['add']>[0], rule: string, reason?: string): void {
    this.#dependencies.denials.add(who, { rule, action: 'login', reason })
  }

  async #isRevoked(identity: Identity, credentials: Credentials | undefined, info?: KiteInfo): Promise<boolean> {
    const isRevoked = await this.#askRevoked(identity, credentials, info)
    if (isRevoked) this.denied({ info, identity }, 'revoked')
    return isRevoked
  }

  async #askRevoked(identity: Identity, credentials: Credentials | undefined, info?: KiteInfo): Promise<boolean> {
    const [revoked, { rights, log }] = [this.#revoked, this.#dependencies]
    if (!revoked) return false
    const ids = idsOf(credentials?.key)
    try {
      for (const id of ids.length ? ids : [undefined])
        if (await rights.ask(() => revoked({ username: identity.username, id, identity }))) return true
      return false
    } catch (thrown) {
      if (isDenial(thrown)) return true
      throw hookFailed('revoked', thrown, log, { ...fieldsOf({ info, identity }), action: 'login' })
    }
  }
}

/**
 * Counts a login as a running call of the client's address: a slow hook keeps it in memory even after the client has left.
 */
export function countLogin<Result>(
  { accounts, refusals }: Pick<Dependencies, 'accounts' | 'refusals'>,
  client: ClientInfo | undefined,
  leastBytes: number,
  work: () => Promise<Result>,
): Promise<Result> {
  const [account, bytes] = [
    accounts.ofAddress(client?.address),
    LOGIN_BYTES + Math.max(client?.loginBytes() ?? 0, leastBytes),
  ]
  if (!accounts.memory.refusesLogin(account, bytes)) return accounts.memory.asCall(account, bytes, work)
  const reason = pastLimit('maxBufferedBytes', 'Too many logins are being checked. Try again later', 'disconnect')
  refusals.count(reason)
  return Promise.reject(reason)
}
