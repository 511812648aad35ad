import { Entries, sizeOf } from '../stores/entries.js'
import type { StoredEntry, TopicPage, TopicRange, TopicStore, TopicWatcher } from '../stores/store.js'
import { coalesce } from '../util/coalesce.js'
import { Queue } from '../util/queue.js'
import { after, noop, type Timer } from '../util/time.js'
import { refusal } from '../wire/error.js'

/** The most that is read from a store at a time. */
export const PAGE = { limit: 1000, bytes: 256 * 1024 }

/** The most that a tail keeps for subscribers that are behind. Those that are further behind read from the store. */
const MAX_BYTES = 8 * 1024 * 1024

/** Milliseconds before a read that has failed is tried again. */
export const RETRY = 500

export interface TailListener {
  /** There are new entries, or the head has moved. */
  advanced(bytes: number): void
  /** The store has lost its data, and counts from the start again. */
  restarted(): void
}

/** Follows one topic in a store, and keeps its newest entries. It reads whatever the store failed to tell. */
export class Tail implements TopicWatcher {
  entries = new Entries(0)
  /** Resolves when the tail has every entry that was stored before the call. */
  readonly sync = coalesce(() => this.#catchUp())
  readonly #store: TopicStore
  readonly #topic: string
  readonly #listener: TailListener
  /** Undefined once it is closed. */
  #unwatch: (() => void) | undefined
  #epoch: string | undefined
  #head = 0
  /** Entries that were told while earlier ones were missing, each with the sequence before it. */
  readonly #early = new Queue<[StoredEntry, number]>()
  #earlyBytes = 0
  #reads: Map<string, Promise<TopicPage>> | undefined
  #retry: Timer | undefined

  constructor(store: TopicStore, topic: string, listener: TailListener) {
    this.#store = store
    this.#topic = topic
    this.#listener = listener
    this.#unwatch = store.watch(topic, this)
  }

  /** Undefined until the first `sync`. */
  get epoch(): string | undefined {
    return this.#epoch
  }

  /** It has had every entry up to this sequence. */
  get head(): number {
    return this.#head
  }

  get heldBytes(): number {
    return this.entries.bytes + this.#earlyBytes
  }

  entry(entry: StoredEntry, previous: number): void {
    const missing = this.#early.size > 0
    this.#early.push([entry, previous])
    this.#earlyBytes += sizeOf(entry)
    while (this.#earlyBytes > MAX_BYTES) this.#shiftEarly()
    this.#takeEarly()
    this.#listener.advanced(sizeOf(entry))
    if (this.#early.size && !missing) this.check()
  }

  check(): void {
    this.sync().catch(() => {
      if (!this.#unwatch) return
      clearTimeout(this.#retry)
      this.#retry = after(RETRY, () => this.check(), true)
    })
  }

  /** Reads from the store. Subscribers that come in a crowd ask for the same, and share one read. */
  read(range: Partial<TopicRange>): Promise<TopicPage> {
    const reads = this.#reads ?? new Map<string, Promise<TopicPage>>()
    const key = JSON.stringify(range)
    const known = reads.get(key)
    if (known) return known
    const page = this.#read(range).then((page) => {
      if (page.epoch === this.#epoch) return page
      this.check()
      throw refusal('disconnect', 'The store of topics has started again')
    })
    this.#reads = reads.set(key, page)
    page.finally(() => reads.delete(key)).catch(noop)
    return page
  }

  close(): void {
    clearTimeout(this.#retry)
    this.#unwatch?.()
    this.#unwatch = undefined
  }

  async #read(range: Partial<TopicRange>): Promise<TopicPage> {
    return this.#store.read(this.#topic, { after: 0, before: Infinity, newest: false, ...PAGE, ...range })
  }

  async #catchUp(): Promise<void> {
    for (let target = Infinity; this.#head < target && this.#unwatch; ) {
      const [after, epoch] = [this.#head, this.#epoch]
      const page = await this.#read(epoch === undefined ? { limit: 0 } : { after })
      if (page.epoch === epoch && page.head >= after) this.#take(page)
      else {
        this.#epoch = page.epoch
        this.#skipTo(page.head)
        if (epoch !== undefined) this.#listener.restarted()
      }
      target = Math.min(target, page.head)
      this.#takeEarly()
      this.#listener.advanced(page.entries.reduce((sum, entry) => sum + sizeOf(entry), 0))
    }
    if (this.#early.size && this.#unwatch) this.check()
  }

  #take({ entries, removed, head }: TopicPage): void {
    if (removed > this.#head) this.#skipTo(removed)
    for (const entry of entries) this.#push(entry)
    if (!entries.length) this.#head = Math.max(this.#head, head)
  }

  /** Subscribers that are not this far will ask the store, and learn there what they have missed. */
  #skipTo(sequence: number): void {
    this.entries = new Entries(sequence)
    this.#head = sequence
  }

  #takeEarly(): void {
    if (this.#epoch === undefined) return
    while (this.#early.first && this.#early.first[1] <= this.#head) this.#push(this.#shiftEarly())
  }

  #shiftEarly(): StoredEntry {
    const [entry] = this.#early.shift() as [StoredEntry, number]
    this.#earlyBytes -= sizeOf(entry)
    return entry
  }

  #push(entry: StoredEntry): void {
    if (entry.sequence <= this.#head) return
    this.#head = entry.sequence
    this.entries.push(entry)
    if (this.entries.bytes > MAX_BYTES) this.entries.trim(() => this.entries.bytes > MAX_BYTES)
  }
}
