import type { Publisher } from '../kite/topic-types.js'
import type { StoredEntry } from '../stores/store.js'
import { copy } from '../util/bytes.js'
import { encode } from '../wire/encode.js'
import { pack } from '../wire/packed.js'
import type { Coding } from '../wire/types.js'
import { Writer } from '../wire/writer.js'
import { MESSAGE_COST, type Position, Tag } from './batch.js'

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

  /** Adds items that are encoded already. */
  raw(items: Uint8Array): void {
    this.#writer.raw(items)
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

/** A batch of messages, the sequence of its last, and the credit that it takes. */
export interface MessageBatch {
  readonly bytes: Uint8Array
  readonly last: number
  readonly cost: number
}

/** More than the items before a message take, with the longest publisher. */
export const MAX_OVERHEAD = 8192

const isSame = (a: Publisher, b: Publisher | undefined): boolean =>
  a === b || (a.id === b?.id && a.name === b.name && a.username === b.username)

/** Writes entries up to about `room` bytes, and at least one. An entry that would take more than `most` becomes a gap. */
export function writeMessages(
  entries: Iterable<StoredEntry>,
  source: string,
  { room, most, times }: { room: number; most: number; times: boolean },
): MessageBatch {
  const batch = new BatchWriter()
  let [last, cost, previous] = [0, 0, undefined as StoredEntry | undefined]
  for (const entry of entries) {
    const { sequence, at, value } = entry
    const from = isSame(entry.from, previous?.from) ? undefined : pack(entry.from)
    const size = value.length + (from?.length ?? 0) + 64
    if (batch.size && batch.size + size > room) break
    last = sequence
    if (size > most) batch.add(Tag.gap, source, sequence)
    else {
      if (from) batch.add(Tag.from, source, from)
      if (times && at !== previous?.at) batch.add(Tag.at, at)
      batch.add(Tag.message, sequence, value)
      cost += value.length + MESSAGE_COST
      previous = entry
    }
  }
  return { bytes: batch.finish(), last, cost }
}
