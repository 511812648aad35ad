import { type Credentials, type Identity, type KiteInfo, toCredentials } from '../wire/description.js'
import { isRecord, messageOf, refusal } from '../wire/error.js'
import { pack } from '../wire/packed.js'
import type { Demanded, Presented } from './options.js'
import type { Platform, Verify } from './platform.js'

/** Fixed credentials, or a source of fresh ones. */
export type Present = Credentials | (() => Credentials | Promise<Credentials>) | undefined

export function toPresent(auth: Presented | undefined, platform: Platform): Present {
  if (!auth) return undefined
  if (typeof auth === 'function') return auth
  const credentials = auth === true ? platform.localCredentials?.() : toCredentials(auth)
  if (credentials) return credentials
  throw new TypeError("A kite's auth is what it presents: { type, key }, a function that returns that, or false")
}

export function toVerify(auth: Demanded | undefined, platform: Platform, audience: KiteInfo): Verify | undefined {
  if (!auth) return undefined
  if (typeof auth === 'function') return auth
  if (platform.verifier && (auth === true || auth.publicKey)) return platform.verifier(auth, audience)
  throw new TypeError('Credentials are demanded with a function or, in Node, with true or { publicKey }')
}

export const present = async (source: Present): Promise<Credentials | undefined> =>
  typeof source === 'function' ? source() : source

/** Checks credentials. Every failure is an `authenticationError` that does not repeat them. */
export async function authenticate(verify: Verify, presented: unknown): Promise<Identity> {
  const credentials = toCredentials(presented)
  try {
    if (!credentials) throw new Error('No authentication information is provided')
    const verdict: unknown = await verify(credentials)
    if (!verdict) throw new Error('The credentials were refused')
    const identity = (isRecord(verdict) ? verdict : { username: String(verdict) }) as Identity
    if (Number(identity.expiresAt) <= Date.now()) throw new Error('The token is expired')
    return identity
  } catch (thrown) {
    let message = messageOf(thrown)
    for (const [field, secret] of Object.entries(credentials ?? {}))
      if (field !== 'type' && typeof secret === 'string' && secret.length > 3) message = message.replaceAll(secret, '…')
    throw refusal('authenticationError', message)
  }
}

/** Throws unless the identity can be stamped on a circuit: it names a user, and is small, plain data. */
export function checkStampable(identity: Identity): void {
  let size = Infinity
  try {
    size = pack(identity).length
  } catch {}
  if (typeof identity.username !== 'string' || size > 16_384)
    throw refusal('authenticationError', 'The auth function must return plain data of up to 16 KiB, with a username')
}
