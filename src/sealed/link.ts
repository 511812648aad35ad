import type { Link, LinkFault, LinkReceiver } from '../link/link.js'
import { toBytes } from '../util/bytes.js'
import { type CipherState, joined } from './noise.js'
import { TAG_BYTES } from './primitives.js'

/** The longest message of Noise. */
const SEALED = 65_535
const PLAIN = SEALED - TAG_BYTES

/**
 * A link whose every message is one or more Noise messages, joined. Only the last is shorter than the longest, so that
 * none can be cut off unnoticed. Anything changed, repeated, moved or dropped fails a check, and ends the link.
 */
export class SealedLink implements Link {
  readonly #inner: Link
  readonly #sending: CipherState
  readonly #receiving: CipherState
  #broken: Error | undefined

  constructor(inner: Link, { sending, receiving }: Record<'sending' | 'receiving', CipherState>) {
    this.#inner = inner
    this.#sending = sending
    this.#receiving = receiving
  }

  get name(): string {
    return this.#inner.name
  }

  start(receiver: LinkReceiver): void {
    this.#inner.start({
      message: (message) => {
        const plain = this.#broken ? undefined : this.#open(toBytes(message))
        if (plain) receiver.message(plain)
      },
      alive: (bytes) => receiver.alive?.(bytes),
      drain: () => receiver.drain(),
      close: (error) => receiver.close(this.#broken ?? error),
    })
  }

  send(message: Uint8Array | string): boolean {
    const plain = toBytes(message)
    const parts: Uint8Array[] = []
    for (let at = 0; at <= plain.length; at += PLAIN)
      parts.push(...this.#sending.encrypt(plain.subarray(at, at + PLAIN)))
    return this.#inner.send(joined(...parts))
  }

  close(fault?: LinkFault, reason?: string): void {
    this.#inner.close(fault, reason)
  }

  limit(bytes: number): void {
    this.#inner.limit?.(bytes + TAG_BYTES * (Math.floor(bytes / PLAIN) + 1))
  }

  #open(sealed: Uint8Array): Uint8Array | undefined {
    const parts: Uint8Array[] = []
    try {
      for (let at = 0; at <= sealed.length; at += SEALED)
        parts.push(this.#receiving.decrypt(sealed.subarray(at, at + SEALED)))
      return joined(...parts)
    } catch {
      this.#broken = new Error('a sealed message was changed or lost on its way')
      this.#inner.close('dead')
      return undefined
    }
  }
}
