import { toBase64 } from '../util/bytes.js'
import { decodeText } from '../wire/text-file.js'
import type { Primitives } from './primitives.js'
import { newSecret } from './primitives.js'

/** A key pair for sealing, as text. */
export interface SealKey {
  /** What others put in their `trust`. */
  publicKey: string
  /** Keep it secret. */
  privateKey: string
}

const PREFIX = { public: 'kmpub1-', private: 'kmsec1-' }

type KeyKind = keyof typeof PREFIX

export const keyToText = (kind: KeyKind, bytes: Uint8Array): string =>
  PREFIX[kind] + toBase64(bytes).replaceAll('+', '-').replaceAll('/', '_').replaceAll('=', '')

/** Reads a key as people paste it, or its file, in which `#` starts a comment. An error never quotes it. */
export function keyFromText(kind: KeyKind, given: unknown, what: string): Uint8Array {
  const whole = given instanceof Uint8Array ? decodeText(given, what) : typeof given === 'string' ? given : ''
  const text = whole.replace(/#.*/g, '').replace(/\s/g, '')
  const body = text.startsWith(PREFIX[kind]) ? text.slice(PREFIX[kind].length) : ''
  if (/^[\w-]{43}$/.test(body))
    return Uint8Array.from(atob(body.replaceAll('-', '+').replaceAll('_', '/')), (character) => character.charCodeAt(0))
  const other = kind === 'public' ? 'private' : 'public'
  const why = text.startsWith(PREFIX[other]) ? `It is a ${other} key` : `That is ${PREFIX[kind]} and 43 more characters`
  throw new TypeError(`${what} is not a ${kind} key for sealing. ${why}`)
}

export function generateWith({ publicKey }: Primitives): SealKey {
  const secret = newSecret()
  return { publicKey: keyToText('public', publicKey(secret)), privateKey: keyToText('private', secret) }
}
