import { copy } from '../util/bytes.js'
import { encode } from '../wire/encode.js'
import type { Coding } from '../wire/types.js'
import { Writer } from '../wire/writer.js'
import type { Position, Tag } from './batch.js'

const PLAIN: Coding = { reader: 'full' }

/** Writes one batch. */
export class BatchWriter {
  readonly #writer = Writer.borrow(0)

  constructor() {
    this.#writer.begin(Infinity, PLAIN)
  }

  get size(): number {
    return this.#writer.at
  }

  add(item: Tag, first?: string | number | Position, second?: number | Uint8Array, third?: Uint8Array): void {
    this.#writer.byte(item)
    if (first !== undefined) encode(this.#writer, first, 2, 'item')
    if (typeof second === 'number') this.#writer.number(second)
    else if (second) this.#bytes(second)
    if (third) this.#bytes(third)
  }

  finish(): Uint8Array {
    const bytes = copy(this.#writer.bytes.subarray(0, this.#writer.at))
    this.#writer.giveBack()
    return bytes
  }

  #bytes(bytes: Uint8Array): void {
    this.#writer.sized(0xc5, bytes.length)
    this.#writer.raw(bytes)
  }
}
