import type { KeyObject } from 'node:crypto'
import type { JWTPayload } from 'jose'
import type { Verify } from '../connection/guard.js'
import type { TrustedKey } from '../kite/options.js'
import type { KiteInfo } from '../wire/description.js'
import { ANONYMOUS } from '../wire/description.js'
import { unauthenticated } from '../wire/error.js'
import { customClaimsOf } from './claims.js'
import { readKiteKey } from './kite-key.js'
import { loadPublicKeys } from './pem.js'

/** The `iss` of a kontrol that was given no username. */
export const DEFAULT_ISSUER = 'kontrol'

export const DEFAULT_LEEWAY = 5000

export function checkLeeway(leeway: number): number {
  if (Number.isFinite(leeway) && leeway >= 0) return leeway
  throw new TypeError('leeway must be a number of milliseconds, 0 or more')
}

const OTHER_KEY = 'ERR_JWS_SIGNATURE_VERIFICATION_FAILED'

/** Go kites renew a token when they read "token is expired", so those words stay. */
const REASONS: Record<string, string> = {
  ERR_JWT_EXPIRED: 'token is expired',
  [OTHER_KEY]: 'it was signed with another key',
  ERR_JOSE_ALG_NOT_ALLOWED: 'its algorithm is not RS256 or RS512',
}

/** An audience is `/username/environment/name`, where a missing or empty environment or name matches any. */
function isFor(aud: unknown, kite: KiteInfo): boolean {
  if (Array.isArray(aud)) return aud.some((each) => typeof each === 'string' && isFor(each, kite))
  if (typeof aud !== 'string' || aud[0] !== '/') return false
  const [username, environment, name] = aud.slice(1).split('/')
  // Go's kontrol issues `/` when a kite renews by id. We accept it from a trusted issuer, and never issue it.
  return (
    aud === '/' ||
    (username === kite.username && (!environment || environment === kite.environment) && (!name || name === kite.name))
  )
}

async function check(jwt: string, [publicKey, ...others]: KeyObject[], leeway: number): Promise<JWTPayload> {
  const { jwtVerify } = await import('jose/jwt/verify')
  try {
    return (
      await jwtVerify(jwt, publicKey as KeyObject, { algorithms: ['RS256', 'RS512'], clockTolerance: leeway / 1000 })
    ).payload
  } catch (error) {
    const { code = '', claim } = error as { code?: string; claim?: string }
    if (code === OTHER_KEY && others.length) return check(jwt, others, leeway)
    throw new Error(REASONS[code] ?? (claim ? `its "${claim}" is not valid now` : 'it is not a signed JWT'))
  }
}

/**
 * Accepts the tokens that one kontrol issued for `audience`. Kontrol itself accepts the kite.key of any user. Any other
 * kite accepts only its own user's, as a kite.key says nothing of whom its holder may call.
 */
export function verifierFor(trusted: true | TrustedKey, audience: KiteInfo, isKontrol = false): Verify {
  const local = trusted === true ? readKiteKey().claims : undefined
  const {
    publicKey: pem,
    issuer = DEFAULT_ISSUER,
    leeway = DEFAULT_LEEWAY,
  } = local ? { publicKey: local.kontrolKey, issuer: local.iss } : (trusted as TrustedKey)
  if (!pem)
    throw new TypeError('Credentials are demanded with true, { publicKey }, { jwks, issuer, audience }, or a function')
  checkLeeway(leeway)
  const publicKeys = loadPublicKeys(pem)

  return async ({ type, key }) => {
    if (type !== 'token' && type !== 'kiteKey')
      throw unauthenticated(`Unknown authentication type: ${type.slice(0, 64)}`)
    const fail = (reason: string): never => {
      throw unauthenticated(`${type}: ${reason}`)
    }
    const claims = await check(String(key).trim(), publicKeys, leeway).catch((error: Error) => fail(error.message))
    if (claims.iss !== issuer) fail(`it was issued by "${claims.iss}", not "${issuer}"`)
    if (typeof claims.sub !== 'string' || !claims.sub) fail('it names no user')
    if (Number(claims.iat) * 1000 > Date.now() + leeway) fail('it was issued in the future')
    // A token must not pass as a kite.key, which is good for every audience.
    if (type === 'kiteKey' && (claims.aud !== undefined || typeof claims.kontrolKey !== 'string'))
      fail('it is not a kite.key')
    if (
      type === 'kiteKey' &&
      !isKontrol &&
      claims.sub !== (audience.username === ANONYMOUS ? local?.sub : audience.username)
    )
      fail("it is another user's. Present a token from kontrol, as peer() and createKite() do")
    if (type === 'token' && claims.exp === undefined) fail('it never expires')
    if (type === 'token' && !isFor(claims.aud, audience)) fail('it is for another audience')
    return {
      ...customClaimsOf(claims),
      username: claims.sub as string,
      ...(claims.exp !== undefined && { expiresAt: claims.exp * 1000 + leeway }),
    }
  }
}
