import { concat, encoder } from '../util/bytes.js'
import type { Primitives } from './primitives.js'
import { KEY_BYTES, newSecret, TAG_BYTES } from './primitives.js'

// Noise_XX_25519_ChaChaPoly_SHA256, as revision 34 of the Noise specification has it. Its names are the specification's.

const PROTOCOL = 'Noise_XX_25519_ChaChaPoly_SHA256'

/** The tokens of each message. In `es` and `se`, the first letter is the initiator's key. */
const PATTERN = [['e'], ['e', 'ee', 's', 'es'], ['s', 'se']] as const

export const joined = (...parts: Uint8Array[]): Uint8Array =>
  concat(
    parts,
    parts.reduce((size, { length }) => size + length, 0),
  )

export class CipherState {
  readonly #primitives: Primitives
  readonly #key: Uint8Array
  #count = 0

  constructor(primitives: Primitives, key: Uint8Array) {
    this.#primitives = primitives
    this.#key = key
  }

  encrypt(plain: Uint8Array, associated?: Uint8Array): Uint8Array[] {
    return this.#primitives.encrypt(this.#key, this.#nonce(), plain, associated)
  }

  decrypt(sealed: Uint8Array, associated?: Uint8Array): Uint8Array {
    if (sealed.length < TAG_BYTES) throw new Error('it is cut short')
    return this.#primitives.decrypt(this.#key, this.#nonce(), sealed, associated)
  }

  /** Four zeros, then the count as 64 bits, little-endian. No link lasts for 2⁵³ messages. */
  #nonce(): Uint8Array {
    const nonce = new Uint8Array(12)
    for (let [at, rest] = [4, this.#count++]; rest; rest = Math.floor(rest / 256)) nonce[at++] = rest % 256
    return nonce
  }
}

export interface StaticKey {
  readonly secret: Uint8Array
  readonly publicKey: Uint8Array
}

/** One handshake. The two ends call `write` and `read` in turn, three times in all, and then `split`. */
export class HandshakeState {
  readonly #primitives: Primitives
  readonly #initiator: boolean
  readonly #own: { e: Uint8Array; s: Uint8Array }
  readonly #ownPublic: Uint8Array
  readonly #theirs: { e?: Uint8Array; s?: Uint8Array } = {}
  #hash: Uint8Array = encoder.encode(PROTOCOL)
  #chain = this.#hash
  #cipher: CipherState | undefined
  #step = 0

  constructor(primitives: Primitives, initiator: boolean, key: StaticKey, prologue: Uint8Array) {
    this.#primitives = primitives
    this.#initiator = initiator
    this.#own = { e: newSecret(), s: key.secret }
    this.#ownPublic = key.publicKey
    this.#mixHash(prologue)
  }

  /** The other end's static key, once its message has been read. */
  get theirKey(): Uint8Array {
    return this.#theirs.s as Uint8Array
  }

  write(payload: Uint8Array): Uint8Array {
    const parts: Uint8Array[] = []
    for (const token of PATTERN[this.#step++] ?? [])
      if (token === 'e') parts.push(this.#mixHash(this.#primitives.publicKey(this.#own.e)))
      else if (token === 's') parts.push(this.#encryptAndHash(this.#ownPublic))
      else this.#mixKey(token)
    return joined(...parts, this.#encryptAndHash(payload))
  }

  /** Gives the payload. Throws if the message is not the other end's. */
  read(message: Uint8Array): Uint8Array {
    let at = 0
    const take = (size: number): Uint8Array => {
      at += size
      if (at > message.length) throw new Error('it is cut short')
      return message.slice(at - size, at)
    }
    for (const token of PATTERN[this.#step++] ?? [])
      if (token === 'e') this.#theirs.e = this.#mixHash(take(KEY_BYTES))
      else if (token === 's') this.#theirs.s = this.#decryptAndHash(take(KEY_BYTES + TAG_BYTES))
      else this.#mixKey(token)
    return this.#decryptAndHash(message.subarray(at))
  }

  split(): { sending: CipherState; receiving: CipherState } {
    const keys = this.#derive(new Uint8Array())
    const [sending, receiving] = this.#initiator ? keys : [keys[1], keys[0]]
    return {
      sending: new CipherState(this.#primitives, sending),
      receiving: new CipherState(this.#primitives, receiving),
    }
  }

  #mixHash(data: Uint8Array): Uint8Array {
    this.#hash = this.#primitives.hash(joined(this.#hash, data))
    return data
  }

  #mixKey(token: 'ee' | 'es' | 'se'): void {
    const [own, theirs] = (this.#initiator ? [...token] : [...token].reverse()) as ['e' | 's', 'e' | 's']
    const [chain, key] = this.#derive(this.#primitives.agree(this.#own[own], this.#theirs[theirs] as Uint8Array))
    this.#chain = chain
    this.#cipher = new CipherState(this.#primitives, key)
  }

  /** HKDF, with two outputs. */
  #derive(material: Uint8Array): [Uint8Array, Uint8Array] {
    const { hmac } = this.#primitives
    const key = hmac(this.#chain, material)
    const first = hmac(key, Uint8Array.of(1))
    return [first, hmac(key, joined(first, Uint8Array.of(2)))]
  }

  #encryptAndHash(plain: Uint8Array): Uint8Array {
    return this.#mixHash(this.#cipher ? joined(...this.#cipher.encrypt(plain, this.#hash)) : plain)
  }

  #decryptAndHash(sealed: Uint8Array): Uint8Array {
    const plain = this.#cipher ? this.#cipher.decrypt(sealed, this.#hash) : sealed
    this.#mixHash(sealed)
    return plain
  }
}
