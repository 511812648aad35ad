import { createPrivateKey, createPublicKey, type KeyObject } from 'node:crypto'
import { decodeText } from '../wire/text-file.js'

/** A key as PEM: the text, or the bytes of its file. */
export type Pem = string | Uint8Array

const MIN_BITS = 2048

/** Writes the first PEM block afresh, whatever an editor or an environment variable did to its lines. */
function tidy(pem: Pem, what: string): string {
  const text = typeof pem === 'string' ? pem : pem instanceof Uint8Array ? decodeText(pem, what) : ''
  const [, label, body] = /-----BEGIN ([A-Z ]*KEY)-----(.*?)-----END \1-----/s.exec(text) ?? []
  if (!label || !body) throw new TypeError(`${what} is not a PEM key. Give the content of the file, not its path`)
  if (/ENCRYPTED/.test(label + body)) throw new TypeError(`${what} is protected by a passphrase. Decrypt it first`)
  return `-----BEGIN ${label}-----\n${body.replace(/\\[rn]|\s/g, '').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`
}

function load(create: (pem: string) => KeyObject, pem: Pem, what: string): KeyObject {
  const tidied = tidy(pem, what)
  let key: KeyObject
  try {
    key = create(tidied)
  } catch {
    throw new TypeError(`${what} is damaged, or is another kind of key. It must be PKCS#1, PKCS#8 or SPKI`)
  }
  if (key.asymmetricKeyType === 'rsa' && Number(key.asymmetricKeyDetails?.modulusLength) >= MIN_BITS) return key
  throw new TypeError(`${what} must be an RSA key of ${MIN_BITS} bits or more`)
}

export const loadPublicKey = (pem: Pem, what = 'The public key'): KeyObject => load(createPublicKey, pem, what)

export const loadPrivateKey = (pem: Pem, what = 'The private key'): KeyObject => load(createPrivateKey, pem, what)

/** Go compares keys as text, byte for byte, and writes them with no final newline. */
export const toPem = (publicKey: KeyObject): string => String(publicKey.export({ type: 'spki', format: 'pem' })).trim()
