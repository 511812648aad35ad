import { oversize } from '../src/link/link.js'
import { allocate, readUint32 } from '../src/util/bytes.js'

/** On a byte stream each message follows its length, as 32 bits, big-endian. */
export const PREFIX = 4

/** Above the largest message of any dialect. A kite sets its own, far lower, limit. */
const DEFAULT_LIMIT = 64 * 1024 * 1024

/** Cuts a byte stream back into messages. */
export class Deframer {
  limit = DEFAULT_LIMIT
  readonly #prefix = new Uint8Array(PREFIX)
  /** What is being filled: the prefix, or a message that spans chunks. */
  #target: Uint8Array = this.#prefix
  #filled = 0

  constructor(readonly deliver: (message: Uint8Array) => void) {}

  get heldBytes(): number {
    return this.#target.length
  }

  /** Throws on a length above the limit, before any of that message is kept. */
  push(chunk: Uint8Array): void {
    for (let at = 0; at < chunk.length; ) {
      const target = this.#target
      const part = chunk.subarray(at, at + target.length - this.#filled)
      target.set(part, this.#filled)
      at += part.length
      this.#filled += part.length
      if (this.#filled < target.length) return
      this.#filled = 0
      this.#target = this.#prefix
      if (target !== this.#prefix) {
        this.deliver(target)
        continue
      }
      const size = readUint32(target, 0)
      if (size > this.limit) throw oversize(this.limit)
      if (at + size > chunk.length) this.#target = allocate(size)
      else {
        at += size
        this.deliver(chunk.subarray(at - size, at))
      }
    }
  }
}
