import { randomHex } from '../util/bytes.js'
import { isRecord, malformed, refusal } from './error.js'
import { pastLimit } from './limits.js'

/** What a kite says about itself. Only `ctx.identity` is verified. */
export interface KiteInfo {
  /** Whose kite it is. Default `anonymous`, which yields to a verified name. */
  username: string
  /** Default `development`. */
  environment: string
  /** What it does. Kites of one name can share its calls. */
  name: string
  /** Default `1.0.0`. */
  version: string
  /** Default `local`. */
  region: string
  /** Default: the machine's, or the page's. */
  hostname: string
  /** Unique in a mesh. Default: random. */
  id: string
  /** Its own tags, such as `{ os: 'linux' }`. A query matches the kites that have all of its labels. */
  labels?: Readonly<Record<string, string>>
}

/** Who the other end was verified to be. An `auth` function may add plain data of its own. */
export interface Identity {
  /** The user. Access and resumption go by it. */
  username: string
  /** When the credentials lapse, in milliseconds since 1970. The connection ends then, unless they are renewed. */
  expiresAt?: number
  /** The user's tenant, where the listener has that option. */
  tenant?: string
  [claim: string]: unknown
}

/** An identity as hooks get it: with the tenant that it was given. */
export type Verified<Id> = Id & Pick<Identity, 'tenant'>

/** What a kite presents, such as `{ type: 'token', key }`. */
export interface Credentials {
  /** `token`, `kiteKey`, or a kind of your own. */
  type: string
  /** The secret. */
  key: string
  [field: string]: unknown
}

export const INFO_FIELDS = ['username', 'environment', 'name', 'version', 'region', 'hostname', 'id'] as const

/** The username of a kite that was given none. It yields to a verified one. */
export const ANONYMOUS = 'anonymous'

export const NO_CREDENTIALS = 'No authentication information is provided'

const MAX_NAME = 256
const MAX_METHODS = 10_000

const isName = (value: unknown): value is string => typeof value === 'string' && value.length <= MAX_NAME

/** Gives them in one order, or nothing if there are none. */
export function toLabels(given: unknown): KiteInfo['labels'] {
  const pairs = Object.entries(isRecord(given) ? given : {})
  const fits = pairs.every(([, text]) => typeof text === 'string') && pairs.length <= 32 && String(pairs).length <= 2048
  if (!fits || !isRecord(given ?? {}))
    throw refusal('argumentError', 'labels is an object of up to 32 texts, with 2,048 characters in all')
  return pairs.length ? Object.freeze(Object.fromEntries(pairs.sort()) as Record<string, string>) : undefined
}

/** Checks a description from the network or from options, and keeps only its known fields. */
export function toInfo(value: unknown): KiteInfo {
  const given = isRecord(value) ? value : {}
  const info = {} as KiteInfo
  for (const field of INFO_FIELDS) {
    const text = given[field] ?? ''
    if (!isName(text) || (field === 'id' && !text))
      throw refusal('argumentError', `A kite's ${field} must be text of 1 to ${MAX_NAME} characters`)
    info[field] = text
  }
  const labels = toLabels(given.labels)
  return labels ? { ...info, labels } : info
}

export function toMethodNames(value: unknown): string[] {
  if (Array.isArray(value) && value.length <= MAX_METHODS && value.every(isName)) return value
  if (!Array.isArray(value)) throw malformed('methods must be a list of names')
  const rule = `A kite may offer ${MAX_METHODS} methods, with names of up to ${MAX_NAME} characters`
  throw pastLimit('methods', rule, 'tooLarge')
}

/** As many of the names as surely fit in this many bytes, or in the 32 KiB that any session takes. It is `names` itself if all do. */
export function namesWithin(names: readonly string[], bytes: number): readonly string[] {
  let room = Math.max(bytes, 30 * 1024)
  const count = names.findIndex((name) => {
    room -= 6 + (/^[ -~]*$/.test(name) ? name.length : 3 * name.length)
    return room < 0
  })
  return count < 0 ? names : names.slice(0, count)
}

export const toCredentials = (value: unknown): Credentials | undefined =>
  isRecord(value) && typeof value.type === 'string' ? (value as Credentials) : undefined

/** Reads a stamped identity. Its expiry is given as the time left, and is put on this machine's clock. */
export function toIdentity(identity: unknown, expiresIn: unknown): Identity | undefined {
  if (!isRecord(identity)) return undefined
  const timed = typeof expiresIn === 'number' ? { ...identity, expiresAt: Date.now() + expiresIn } : identity
  return timed as Identity
}

/** The claim in which a router or kontrol with the option `tenant` puts that function's answer. */
export const tenantOf = (identity: Identity | undefined): string | undefined =>
  typeof identity?.tenant === 'string' ? identity.tenant : undefined

/** Whether two identities are one holder, though their credentials may have been renewed in between. */
export const sameHolder = (a?: Identity, b?: Identity): boolean =>
  !a === !b && a?.username === b?.username && tenantOf(a) === tenantOf(b)

/** At least 122 random bits, shaped like a UUID. `randomUUID` is much the faster, but pages on plain HTTP lack it. */
export const randomId = (): string =>
  crypto.randomUUID?.() ?? randomHex(16).replace(/(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')
