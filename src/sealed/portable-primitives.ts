import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import { x25519 } from '@noble/curves/ed25519.js'
import { hmac } from '@noble/hashes/hmac.js'
import { sha256 } from '@noble/hashes/sha2.js'
import type { Primitives } from './primitives.js'

/** WebCrypto has no ChaCha20, answers only later, and is missing on pages served over plain HTTP. */
export const portablePrimitives: Primitives = {
  publicKey: (secret) => x25519.getPublicKey(secret),
  agree: (secret, theirs) => x25519.getSharedSecret(secret, theirs),
  hash: sha256,
  hmac: (key, data) => hmac(sha256, key, data),
  encrypt: (key, nonce, plain, associated) => [chacha20poly1305(key, nonce, associated).encrypt(plain)],
  decrypt: (key, nonce, sealed, associated) => chacha20poly1305(key, nonce, associated).decrypt(sealed),
}
