import { Queue } from '../util/queue.js'
import type { StoredEntry, TopicRange } from './store.js'

/** About what an entry takes of the heap. */
export const sizeOf = ({ value }: StoredEntry): number => 320 + value.length

/** The end of one topic's log, in memory. */
export class Entries {
  readonly #queue = new Queue<StoredEntry>()
  #floor: number
  #bytes = 0

  constructor(floor: number) {
    this.#floor = floor
  }

  /** Every entry of the topic with a higher sequence is here. */
  get floor(): number {
    return this.#floor
  }

  /** The sequence of the newest, or else the floor. */
  get last(): number {
    return this.#queue.at(this.#queue.size - 1)?.sequence ?? this.#floor
  }

  get size(): number {
    return this.#queue.size
  }

  get bytes(): number {
    return this.#bytes
  }

  push(entry: StoredEntry): void {
    this.#queue.push(entry)
    this.#bytes += sizeOf(entry)
  }

  /** Drops the oldest for as long as `spare` says so. */
  trim(spare: (oldest: StoredEntry) => boolean): void {
    for (let oldest = this.#queue.first; oldest && spare(oldest); oldest = this.#queue.first) {
      this.#queue.shift()
      this.#bytes -= sizeOf(oldest)
      this.#floor = oldest.sequence
    }
  }

  /** Those with a higher sequence, oldest first. */
  *after(sequence: number): Generator<StoredEntry> {
    for (let index = this.#indexAfter(sequence); index < this.size; index++) yield this.#queue.at(index) as StoredEntry
  }

  read({ after, before, limit, bytes, newest }: TopicRange): StoredEntry[] {
    const [start, end] = [this.#indexAfter(after), this.#indexAfter(before - 1)]
    const found: StoredEntry[] = []
    for (let size = 0; found.length < Math.min(limit, end - start) && size < bytes; ) {
      const entry = this.#queue.at(newest ? end - 1 - found.length : start + found.length) as StoredEntry
      size += entry.value.length
      found.push(entry)
    }
    return newest ? found.reverse() : found
  }

  #indexAfter(sequence: number): number {
    let [low, high] = [0, this.size]
    while (low < high) {
      const middle = (low + high) >>> 1
      if ((this.#queue.at(middle) as StoredEntry).sequence > sequence) high = middle
      else low = middle + 1
    }
    return low
  }
}
