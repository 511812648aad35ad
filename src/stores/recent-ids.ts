import { Queue } from '../util/queue.js'
import { DUPLICATE_WINDOW } from './store.js'

interface RecentId {
  readonly id: string
  readonly sequence: number
  readonly at: number
}

/** As many as one kite may have unanswered. */
const MAX_IDS = 100_000

/** About what one takes of the heap, beside its text. */
const ID_BYTES = 160

/** The ids of one topic's latest entries, by which a repeat is known. They outlast the entries themselves. */
export class RecentIds {
  readonly #byId = new Map<string, RecentId>()
  readonly #oldestFirst = new Queue<RecentId>()
  #bytes = 0

  get bytes(): number {
    return this.#bytes
  }

  sequenceOf(id: string): number | undefined {
    return this.#byId.get(id)?.sequence
  }

  add(recent: RecentId): void {
    this.#byId.set(recent.id, recent)
    this.#oldestFirst.push(recent)
    this.#bytes += ID_BYTES + recent.id.length
  }

  /** Forgets those that are too old or too many at this time, and then the oldest until `bytes` is met. */
  trim(time: number, bytes = Infinity): void {
    const queue = this.#oldestFirst
    for (let oldest = queue.first; oldest; oldest = queue.first) {
      if (time - oldest.at <= DUPLICATE_WINDOW && queue.size <= MAX_IDS && this.#bytes <= bytes) return
      queue.shift()
      this.#byId.delete(oldest.id)
      this.#bytes -= ID_BYTES + oldest.id.length
    }
  }
}
