import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto'
import { decodeText } from '../wire/text-file.js'

/** A key as PEM: the text, or the bytes of its file. */
export type Pem = string | Uint8Array

const MIN_BITS = 2048

/** Node reads only the first key of a file, so several are given to it one by one. */
function blocksOf(pem: Pem, what: string): [string, ...string[]] {
  const text = typeof pem === 'string' ? pem : pem instanceof Uint8Array ? decodeText(pem, what) : ''
  const [first, ...rest] = text.match(/-----BEGIN [A-Z ]*KEY-----.+?-----END [A-Z ]*KEY-----/gs) ?? []
  if (!first) throw new TypeError(`${what} is not a PEM key. Give the content of the file, not its path`)
  if (first.includes('ENCRYPTED')) throw new TypeError(`${what} is protected by a passphrase. Decrypt it first`)
  return [first, ...rest]
}

function load(create: (pem: string) => KeyObject, block: string, what: string): KeyObject {
  let key: KeyObject
  try {
    key = create(block)
  } catch {
    throw new TypeError(
      `${what} is damaged, or is another kind of key. It must be PKCS#1, PKCS#8 or SPKI, with its line breaks`,
    )
  }
  if (key.asymmetricKeyType === 'rsa' && Number(key.asymmetricKeyDetails?.modulusLength) >= MIN_BITS) return key
  throw new TypeError(`${what} must be an RSA key of ${MIN_BITS} bits or more`)
}

export const loadPublicKey = (pem: Pem, what = 'The public key'): KeyObject =>
  load(createPublicKey, blocksOf(pem, what)[0], what)

/** A PEM file holds several keys during a key rotation. */
export const loadPublicKeys = (pem: Pem, what = 'The public key'): KeyObject[] =>
  blocksOf(pem, what).map((block) => load(createPublicKey, block, what))

export const loadPrivateKey = (pem: Pem, what = 'The private key'): KeyObject =>
  load(createPrivateKey, blocksOf(pem, what)[0], what)

/** Go compares keys as text, byte for byte, and writes them with no final newline. */
export const toPem = (publicKey: KeyObject): string => String(publicKey.export({ type: 'spki', format: 'pem' })).trim()
