import type { Position } from './batch.js'
import { MAX_MESSAGE, Tag } from './batch.js'
import { BatchWriter } from './batch-writer.js'
import type { TopicLog } from './log.js'
import type { Members } from './members.js'

/** Where one subscriber's batches go. */
export interface Feed {
  /** How many bytes it would take now, or 0. */
  readonly room: number
  /** The largest batch that it can take at all. */
  readonly most: number
  send(batch: Uint8Array): void
  whenRoom(task: () => void): void
}

/** The batches encoded in one fan-out round, by starting log index, so that subscribers at the same cursor share one. */
export type SharedBatches = Map<number, { bytes: Uint8Array; next: number }>

/**
 * How far a slow subscriber's pending member changes may exceed the member count, before it is sent the whole list instead.
 */
const MAX_CHANGES = 1024

/** The listener's side of one subscription. It holds no message: only its place in the log. */
export class Subscriber {
  readonly #feed: Feed
  readonly #log: TopicLog
  readonly #members: Members
  #cursor: number
  /** What it has yet to be told. */
  #position: Position | undefined
  #missed = false
  #changed: Set<string> | undefined
  #list: 'due' | 'begun' | 'sent' = 'due'
  #state: 'ready' | 'waiting' | 'stopped' = 'ready'

  constructor(feed: Feed, log: TopicLog, members: Members, position: Position | undefined) {
    const { index = log.end, whole = true } = position ? log.resume(position) : {}
    this.#feed = feed
    this.#log = log
    this.#members = members
    this.#cursor = index
    this.#missed = !whole
    this.#position = position ? log.floors : new Map(log.heads)
  }

  get cursor(): number {
    return this.#cursor
  }

  get heldBytes(): number {
    return 512 + 32 * (this.#changed?.size ?? 0)
  }

  changed(key: string): void {
    if (this.#list === 'due') return
    this.#changed = (this.#changed ?? new Set()).add(key)
    if (this.#changed.size > this.#members.size + MAX_CHANGES) this.#list = 'due'
  }

  /** The log's set of sources has changed, so the subscriber must be sent a new position. */
  replace(): void {
    this.#position ??= this.#log.floors
  }

  stop(): void {
    this.#state = 'stopped'
  }

  /** Sends what it has not had, for as long as it has room. */
  flush(shared?: SharedBatches): void {
    while (this.#state === 'ready' && (this.#cursor < this.#log.end || this.#hasNews)) {
      const { room } = this.#feed
      if (room)
        this.#feed.send(
          this.#hasNews || this.#cursor < this.#log.first ? this.#news(room) : this.#messages(room, shared),
        )
      else this.#wait()
    }
  }

  get #hasNews(): boolean {
    return this.#list !== 'sent' || !!this.#changed || !!this.#position
  }

  #wait(): void {
    this.#state = 'waiting'
    this.#feed.whenRoom(() => {
      if (this.#state === 'waiting') this.#state = 'ready'
      this.flush()
    })
  }

  #messages(room: number, shared: SharedBatches | undefined): Uint8Array {
    const { most } = this.#feed
    let made = shared?.get(this.#cursor)
    if (!made || made.bytes.length > most) {
      const batch = new BatchWriter()
      const next = this.#log.write(batch, this.#cursor, room, most)
      made = { bytes: batch.finish(), next }
      if (most > MAX_MESSAGE + 4096) shared?.set(this.#cursor, made)
    }
    this.#cursor = made.next
    return made.bytes
  }

  #news(room: number): Uint8Array {
    const batch = new BatchWriter()
    if (this.#cursor < this.#log.first) {
      this.#cursor = this.#log.first
      this.#position = this.#log.floors
      this.#missed = true
    }
    if (this.#position) batch.add(Tag.position, this.#position)
    if (this.#missed) batch.add(Tag.gap, '', 0)
    this.#position = undefined
    this.#missed = false
    this.#writeMembers(batch, room)
    return batch.finish()
  }

  #writeMembers(batch: BatchWriter, room: number): void {
    if (this.#list === 'due') {
      batch.add(Tag.listing)
      this.#changed = new Set(this.#members.keys())
      this.#list = 'begun'
    }
    for (const key of this.#changed ?? []) {
      const [who, presence] = this.#members.get(key) ?? []
      if (batch.size && batch.size + 4096 > room) return
      batch.add(who ? Tag.joined : Tag.left, key, who, presence)
      this.#changed?.delete(key)
    }
    if (this.#list === 'begun') batch.add(Tag.listed)
    this.#changed = undefined
    this.#list = 'sent'
  }
}
