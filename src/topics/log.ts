import { Queue } from '../util/queue.js'
import { now } from '../util/time.js'
import type { Position } from './batch.js'
import { Tag } from './batch.js'
import type { BatchWriter } from './batch-writer.js'

/** A message, or with no bytes the news that its source's messages up to `n` are missing. */
export interface LogEntry {
  readonly source: string
  readonly n: number
  /** The publisher, encoded. Messages of one publisher mostly share the very bytes. */
  readonly from?: Uint8Array
  readonly bytes?: Uint8Array
  readonly at: number
}

/** The end of a log, for another listener to adopt. */
export interface LogCopy {
  readonly floors: Position
  readonly entries: LogEntry[]
}

const ENTRY_BYTES = 320

const sizeOf = ({ bytes }: LogEntry): number => ENTRY_BYTES + (bytes?.length ?? 0)

/** The recent messages of one topic at one listener, and what is known to be missing. It does no I/O. */
export class TopicLog {
  readonly #entries = new Queue<LogEntry>()
  /**
   * For each source, `#heads` has the number of its latest message, and `#floors` that of the latest that is not in the log.
   */
  readonly #heads: Position = new Map()
  readonly #floors: Position = new Map()
  #first = 0
  #bytes = 0

  /** `floor` is the highest number that a message of this topic from `source` can have had before. */
  constructor(source: string, floor: number) {
    this.meet(source, floor)
  }

  /** The index of the oldest entry, and of the next. */
  get first(): number {
    return this.#first
  }

  get end(): number {
    return this.#first + this.#entries.size
  }

  get bytes(): number {
    return this.#bytes
  }

  get heads(): ReadonlyMap<string, number> {
    return this.#heads
  }

  get floors(): Position {
    return new Map(this.#floors)
  }

  at(index: number): LogEntry | undefined {
    return this.#entries.at(index - this.#first)
  }

  append(entry: LogEntry): void {
    this.meet(entry.source)
    this.#heads.set(entry.source, entry.n)
    this.#entries.push(entry)
    this.#bytes += sizeOf(entry)
  }

  meet(source: string, floor = 0): void {
    if (this.#heads.has(source)) return
    this.#heads.set(source, floor)
    this.#floors.set(source, floor)
  }

  forget(source: string): boolean {
    return this.#floors.delete(source) && this.#heads.delete(source)
  }

  /** Drops the oldest entries for as long as `spare` says so. */
  trim(spare: (oldest: LogEntry) => boolean): void {
    for (let oldest = this.#entries.first; oldest && spare(oldest); oldest = this.#entries.first) {
      this.#entries.shift()
      this.#first++
      this.#bytes -= sizeOf(oldest)
      if (this.#floors.has(oldest.source)) this.#floors.set(oldest.source, oldest.n)
    }
  }

  /** The latest entries, of up to about this size. */
  copy(bytes: number): LogCopy {
    const twin = new TopicLog('', 0)
    twin.forget('')
    twin.#fill({ floors: this.#floors, entries: this.#all() })
    twin.trim(() => twin.bytes > bytes)
    return { floors: twin.floors, entries: twin.#all() }
  }

  /** Starts from another's entries, and goes on with those of its own that are later. It must have no subscriber. */
  adopt(copy: LogCopy): void {
    const [entries, floors] = [this.#all(), this.floors]
    this.trim(() => true)
    this.#heads.clear()
    this.#floors.clear()
    this.#fill(copy)
    for (const [source, n] of floors) {
      if (!this.#heads.has(source)) this.#fill({ floors: new Map([[source, n]]), entries: [] })
      else if (n > Number(this.#heads.get(source))) this.append({ source, n, at: entries[0]?.at ?? now() })
    }
    for (const entry of entries) if (entry.n > Number(this.#heads.get(entry.source))) this.append(entry)
  }

  /** The index at which a subscriber resumes from `position`, and whether it then misses nothing. */
  resume(position: Position): { index: number; whole: boolean } {
    const reached = (source: string): number => position.get(source) ?? 0
    let whole = [...position.keys()].every((source) => this.#heads.has(source))
    let [index, stranger] = [this.#first, -1]
    whole &&= [...this.#floors].every(([source, floor]) => floor <= reached(source))
    for (let at = index; at < this.end; at++) {
      const { source, n } = this.at(at) as LogEntry
      if (!position.has(source)) stranger = at
      else if (n > reached(source)) continue
      else if (at === index) index++
      // It has had a later message than one from a source that it never heard of, which would now come out of order.
      else if (stranger >= index) [index, whole] = [stranger + 1, false]
    }
    return { index, whole }
  }

  /** Writes entries from `index` on, up to about `room` bytes, and gives the next index. One over `most` is a gap. */
  write(batch: BatchWriter, index: number, room: number, most: number): number {
    let [next, last] = [index, undefined as LogEntry | undefined]
    for (let entry = this.at(next); entry; entry = this.at(++next)) {
      const { source, n, from, bytes } = entry
      const size = (bytes?.length ?? 0) + (from?.length ?? 0) + 64
      if (batch.size && batch.size + size > room) break
      if (!bytes || size > most) batch.add(Tag.gap, source, n)
      else {
        if (last?.from !== from || last?.source !== source) batch.add(Tag.from, source, from)
        batch.add(Tag.message, n, bytes)
        last = entry
      }
    }
    return next
  }

  #all(): LogEntry[] {
    return Array.from({ length: this.#entries.size }, (_, at) => this.#entries.at(at) as LogEntry)
  }

  #fill({ floors, entries }: LogCopy): void {
    for (const [source, n] of floors) for (const position of [this.#heads, this.#floors]) position.set(source, n)
    for (const entry of entries) if (floors.has(entry.source)) this.append(entry)
  }
}
