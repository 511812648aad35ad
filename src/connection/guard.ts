import {
  ANONYMOUS,
  type Credentials,
  type Identity,
  type KiteInfo,
  NO_CREDENTIALS,
  toCredentials,
} from '../wire/description.js'
import { isRecord, messageOf, refusal } from '../wire/error.js'

/** Gives an identity. Throws, or returns nothing, to refuse. */
export type Verify = (credentials: Credentials) => unknown

/** A demand for credentials. */
export class Guard {
  readonly #verify: Verify

  constructor(verify: Verify) {
    this.#verify = verify
  }

  /** Checks credentials. Every failure is an `authenticationError` that does not repeat them. */
  async authenticate(presented: unknown): Promise<Identity> {
    const credentials = toCredentials(presented)
    try {
      if (!credentials) throw new Error(NO_CREDENTIALS)
      const verdict = await this.#verify(credentials)
      if (!verdict) throw new Error('The credentials were refused')
      const identity = (isRecord(verdict) ? verdict : { username: String(verdict) }) as Identity
      if (Number(identity.expiresAt) <= Date.now()) throw new Error('The token is expired')
      return identity
    } catch (thrown) {
      let message = messageOf(thrown)
      for (const [field, secret] of Object.entries(credentials ?? {}))
        if (field !== 'type' && typeof secret === 'string' && secret.length > 3)
          message = message.replaceAll(secret, '…')
      throw refusal('authenticationError', message)
    }
  }

  /** Decides on a kite that opens a session. One with no credentials gets in only if some method has opted out. */
  async admit(
    presented: unknown,
    claimed: KiteInfo,
    publicNames: readonly string[],
  ): Promise<{ kite: KiteInfo; identity: Identity | undefined }> {
    if (!presented && publicNames.some((name) => name !== 'kite.ping')) return { kite: claimed, identity: undefined }
    const identity = await this.authenticate(presented)
    const { username } = identity
    if (typeof username !== 'string') return { kite: claimed, identity }
    // A verified username replaces a missing one, and any other claim is refused.
    if ([username, ANONYMOUS, ''].includes(claimed.username)) return { kite: { ...claimed, username }, identity }
    throw refusal(
      'permissionDenied',
      `The kite calls itself "${claimed.username}", but its credentials name "${username}"`,
    )
  }
}
