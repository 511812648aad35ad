/** What Noise is built from here: X25519, ChaCha20-Poly1305 and SHA-256. Each entry point supplies its platform's. */
export interface Primitives {
  publicKey(secret: Uint8Array): Uint8Array
  /** Throws on a key of low order. */
  agree(secret: Uint8Array, theirs: Uint8Array): Uint8Array
  hash(data: Uint8Array): Uint8Array
  hmac(key: Uint8Array, data: Uint8Array): Uint8Array
  /** Gives the ciphertext and its tag, in any number of parts. */
  encrypt(key: Uint8Array, nonce: Uint8Array, plain: Uint8Array, associated?: Uint8Array): Uint8Array[]
  /** Throws unless the tag is right. */
  decrypt(key: Uint8Array, nonce: Uint8Array, sealed: Uint8Array, associated?: Uint8Array): Uint8Array
}

export const KEY_BYTES = 32
export const TAG_BYTES = 16

export const newSecret = (): Uint8Array => crypto.getRandomValues(new Uint8Array(KEY_BYTES))
