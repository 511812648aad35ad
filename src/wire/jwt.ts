import { decodeJwt } from 'jose/jwt/decode'
import { attempt } from './error.js'

/** What a JWT says, or nothing if it is none. It is not verified: this is for its holder. */
export const claimsOf = (jwt: unknown): Record<string, unknown> | undefined => attempt(() => decodeJwt(jwt as string))

/** When a JWT expires, in milliseconds since 1970. */
export function expiryOf(jwt: unknown): number | undefined {
  const exp = claimsOf(jwt)?.exp
  return typeof exp === 'number' ? exp * 1000 : undefined
}

/** The ids by which a JWT can be revoked: its own, and that of the kite.key with which it was fetched. */
export function idsOf(jwt: unknown): string[] {
  const { jti, parent } = claimsOf(typeof jwt === 'string' ? jwt.trim() : jwt) ?? {}
  return [jti, parent].filter((id) => typeof id === 'string')
}
