import type { ClientInfo, LinkRequest } from '../link/client-info.js'
import { hookFailed } from '../report/hook-failure.js'
import type { Log } from '../report/logger.js'
import {
  ANONYMOUS,
  type Credentials,
  type Identity,
  type KiteInfo,
  NO_CREDENTIALS,
  toCredentials,
} from '../wire/description.js'
import { attempt, isDenial, isRecord, KiteError, messageOf, refusal, unauthenticated } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { weigh } from '../wire/weight.js'

/** Gives an identity. To refuse, it returns nothing or throws a denial. */
export type Verify = (credentials: Credentials, request: LinkRequest) => unknown

/** The most memory, in bytes, that credentials may take. They are kept for the life of their connection. */
export const MAX_WEIGHT = 1024 * 1024

/** A demand for credentials. */
export class Guard {
  readonly #verify: Verify
  readonly #log: Log

  constructor(verify: Verify, log: Log) {
    this.#verify = verify
    this.#log = log
  }

  /** Checks credentials. Rejects with a denial, or with "try later". Secrets are redacted from the error and the log. */
  async authenticate(presented: unknown, client?: ClientInfo, kite?: KiteInfo): Promise<Identity> {
    const credentials = toCredentials(presented)
    try {
      if (!credentials) throw unauthenticated(NO_CREDENTIALS)
      if (weigh(credentials, MAX_WEIGHT) > MAX_WEIGHT)
        throw pastLimit('credentialBytes', 'The credentials are too large', 'authenticationError')
      const verdict = await this.#verify(credentials, client?.request as LinkRequest)
      if (!verdict) throw unauthenticated('The credentials were refused')
      const identity = this.complete((isRecord(verdict) ? verdict : { username: String(verdict) }) as Identity)
      if (Number(identity.expiresAt) <= Date.now()) throw unauthenticated('The token is expired')
      return identity
    } catch (thrown) {
      let message = messageOf(thrown)
      for (const [field, secret] of Object.entries(credentials ?? {}).slice(0, 64))
        if (field !== 'type' && typeof secret === 'string' && secret.length > 3)
          message = message.replaceAll(secret, '…')
      if (isDenial(thrown)) throw new KiteError(message, { type: thrown.type, limit: thrown.limit, mayHaveRun: false })
      throw hookFailed(
        'auth',
        { message, stack: attempt(() => (thrown as Error).stack?.replace(messageOf(thrown), '')) },
        this.#log,
        { kite: kite?.id, action: 'login' },
      )
    }
  }

  /** Decides on a kite that opens a session. One with no credentials gets in only if some method has opted out. */
  async admit(
    presented: unknown,
    claimed: KiteInfo,
    publicNames: readonly string[],
    client: ClientInfo | undefined,
  ): Promise<{ kite: KiteInfo; identity: Identity | undefined }> {
    if (!presented && publicNames.some((name) => name !== 'kite.ping')) return { kite: claimed, identity: undefined }
    const identity = await this.authenticate(presented, client, claimed)
    const { username } = identity
    if (typeof username !== 'string') return { kite: claimed, identity }
    // A verified username replaces a missing one, and any other claim is refused.
    if ([username, ANONYMOUS, ''].includes(claimed.username)) return { kite: { ...claimed, username }, identity }
    const reason = `The kite calls itself "${claimed.username}", but its credentials name "${username}"`
    this.denied({ info: claimed, identity }, 'auth', reason)
    throw refusal('permissionDenied', reason)
  }

  /** Adds to a verified identity what this end knows of its user. */
  protected complete(identity: Identity): Identity {
    return identity
  }

  protected denied(_who: { info?: KiteInfo; identity: Identity | undefined }, _rule: string, _reason: string): void {}
}
