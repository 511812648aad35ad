/** The most that one session keeps, while it is busy. */
const MOST = 2 * 1024 * 1024

/**
 * Large buffers whose frames have been acknowledged. A new one can cost as much as sending it. Each session has
 * its own: an end that acknowledges too early must not be sent what was written for another.
 */
export class Spares {
  readonly #lent = new WeakMap<Uint8Array, Uint8Array>()
  readonly #free: Uint8Array[] = []
  #bytes = 0

  get bytes(): number {
    return this.#bytes
  }

  /** This frame is all that uses the buffer. */
  lend(frame: Uint8Array, buffer: Uint8Array): void {
    this.#lent.set(frame, buffer)
  }

  acknowledged(frame: Uint8Array): void {
    const buffer = this.#lent.get(frame)
    if (!buffer || this.#bytes + buffer.length > MOST) return
    this.#free.push(buffer)
    this.#bytes += buffer.length
  }

  /** One that has this size, and less than twice as much. */
  take(size: number): Uint8Array | undefined {
    const at = this.#free.findLastIndex(({ length }) => length >= size && length < 2 * size)
    const [buffer] = at < 0 ? [] : this.#free.splice(at, 1)
    this.#bytes -= buffer?.length ?? 0
    return buffer
  }
}
