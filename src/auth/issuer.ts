import { createPublicKey, type KeyObject, randomUUID } from 'node:crypto'
import type { KiteInfo } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import { loadPrivateKey, loadPublicKeys, type Pem, toPem } from './pem.js'
import { DEFAULT_ISSUER } from './verify.js'

/** Kontrol's RSA key pair, as PEM. */
export interface KeyPair {
  /** PKCS#1 or PKCS#8. */
  privateKey: Pem
  /** Worked out from the private key if it is left out. What any further keys in it have signed is accepted too. */
  publicKey?: Pem
}

/** Go allows no leeway, so what is issued is dated this many seconds back. */
const BACKDATE = 300

/** The audience of a token for one kite. An empty part, or a slash within one, would make it match others. */
function audienceOf({ username, environment, name }: Pick<KiteInfo, 'username' | 'environment' | 'name'>): string {
  if ([username, environment, name].every((part) => /^[^/]+$/.test(part))) return `/${username}/${environment}/${name}`
  throw refusal(
    'argumentError',
    'A token can name only a kite whose username, environment and name are set, and hold no "/"',
  )
}

/** A token always expires. What should not is a kite.key. */
export function checkTtl(name: string, ttl: number): number {
  if (Number.isFinite(ttl) && ttl > 0) return ttl
  throw new TypeError(`${name} must be a finite number of milliseconds, above 0`)
}

/** Signs tokens and kite.key files in the form that Go kite reads. */
export class Issuer {
  readonly publicKey: string
  /** As PEM: this issuer's public key and, during a key rotation, the old or new keys that are accepted too. */
  readonly trustedKeys: string
  readonly #privateKey: KeyObject

  constructor(
    keys: KeyPair,
    readonly name = DEFAULT_ISSUER,
  ) {
    this.#privateKey = loadPrivateKey(keys.privateKey)
    this.publicKey = toPem(createPublicKey(this.#privateKey))
    const trusted = keys.publicKey ? loadPublicKeys(keys.publicKey).map(toPem) : [this.publicKey]
    if (!trusted.includes(this.publicKey)) throw new TypeError('The public key does not belong to the private key')
    this.trustedKeys = trusted.join('\n')
  }

  async token(
    username: string,
    target: Parameters<typeof audienceOf>[0],
    ttl: number,
    claims?: object,
  ): Promise<string> {
    const now = Math.floor(Date.now() / 1000)
    return this.#sign(username, {
      ...claims,
      aud: audienceOf(target),
      nbf: now - BACKDATE,
      exp: Math.ceil((Date.now() + checkTtl('ttl', ttl)) / 1000),
    })
  }

  kiteKey(username: string, kontrolURL: string, claims?: object): Promise<string> {
    return this.#sign(username, { ...claims, kontrolURL, kontrolKey: this.publicKey })
  }

  async #sign(sub: string, claims: object): Promise<string> {
    if (typeof sub !== 'string' || !/^[^/]{1,256}$/.test(sub))
      throw refusal('argumentError', 'A username is 1 to 256 characters, with no "/"')
    const { SignJWT } = await import('jose/jwt/sign')
    return new SignJWT({
      iss: this.name,
      sub,
      iat: Math.floor(Date.now() / 1000) - BACKDATE,
      jti: randomUUID(),
      ...claims,
    })
      .setProtectedHeader({ alg: 'RS256', typ: 'JWT' })
      .sign(this.#privateKey)
  }
}
