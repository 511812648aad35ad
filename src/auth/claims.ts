import { isRecord, refusal } from '../wire/error.js'

/** The claims that say what a token is, and the fields that an identity gets from those. */
const RESERVED = new Set(
  'iss sub aud exp nbf iat jti parent audTenant kontrolURL kontrolKey username expiresAt'.split(' '),
)

const MAX_LENGTH = 4096

/** The claims of a token, or the fields of an identity, that are the application's. */
export const customClaimsOf = (all: object): Record<string, unknown> =>
  Object.fromEntries(Object.entries(all).filter(([name]) => !RESERVED.has(name)))

/** Checks the claims that an application wants signed. */
export function checkClaims(claims: unknown = {}): object {
  if (!isRecord(claims) || JSON.stringify(claims).length > MAX_LENGTH)
    throw refusal('argumentError', `claims is an object of up to ${MAX_LENGTH} characters of JSON`)
  const reserved = Object.keys(claims).find((name) => RESERVED.has(name))
  if (reserved) throw refusal('argumentError', `The claim "${reserved}" is kontrol's own. Choose another name`)
  return claims
}
