import type { Settings } from '../connection/settings.js'
import type { Member, Publisher, Subscription } from '../kite/topic-types.js'
import { keepNewest } from '../util/keep-newest.js'
import { noop, soon } from '../util/time.js'
import { type KiteError, malformed, refusal } from '../wire/error.js'
import { decodeBudget } from '../wire/limits.js'
import { Reader } from '../wire/reader.js'
import { readable } from '../wire/text.js'
import { decoderOf } from '../wire/types.js'
import type { Position } from './batch.js'
import { Tag, toPosition } from './batch.js'
import { Delivery, Inbox } from './inbox.js'
import { CoreSubscription } from './topic.js'

export type ReceptionSettings = Pick<Settings, 'limits' | 'types' | 'log'>

/** Estimated bytes of overhead for each queued message, on top of its value. */
const DELIVERY_WEIGHT = 128
const MAX_RETIRED = 64

/** The subscriber's side of one subscription: it decodes batches, drops duplicates, and tracks its position. */
export class Reception {
  readonly inbox = new Inbox()
  readonly subscription: Subscription
  /** Settles when the first list of members has come, or it has ended before. */
  readonly started: Promise<void>
  readonly ended: Promise<void>
  /** Called after each batch. */
  onBatch = noop
  readonly #settings: ReceptionSettings
  readonly #topic: string
  #onEnd = noop
  #justTold = false
  #position: Position | undefined
  #first: Position | undefined
  /** Its position in sources that the current listener does not know, kept in case it resumes at one that does. */
  readonly #retired: Position = new Map()
  #members = new Map<unknown, Member>()
  /** The full list of members, while it is being received. */
  #listing: Map<unknown, Member> | undefined
  #start: ((error?: KiteError) => void) | undefined

  constructor(topic: string, settings: ReceptionSettings, position?: Position) {
    this.#topic = topic
    this.#settings = settings
    this.ended = new Promise((resolve) => {
      this.#onEnd = resolve
    })
    this.#position = position
    this.subscription = new CoreSubscription(this, settings.log)
    this.started = new Promise((resolve, reject) => {
      this.#start = (error) => (error ? reject(error) : resolve())
    })
    this.started.catch(noop)
  }

  /** Undefined until a listener has said where it starts. */
  get position(): Position | undefined {
    return this.#position
  }

  /** Its position before its first message. */
  get start(): Position | undefined {
    return this.#first
  }

  get members(): Member[] {
    return [...this.#members.values()]
  }

  end(error?: KiteError): void {
    this.inbox.end(error)
    this.#start?.(error ?? refusal('cancelled', 'The subscription was cancelled'))
    this.#start = undefined
    this.#onEnd()
  }

  /** Throws if the batch is malformed. */
  receive(batch: Uint8Array): void {
    const { limits, types } = this.#settings
    const reader = new Reader(readable(batch), 0, undefined, decodeBudget(limits), decoderOf(types))
    let [source, from, missed] = ['', undefined as Publisher | undefined, false]
    while (reader.at < batch.length && !this.inbox.ended) {
      const item = reader.integer()
      if (item === Tag.message) missed = !this.#messages(reader, source, from as Publisher) || missed
      else if (item === Tag.from) [source, from] = [String(reader.name(0)), this.#data(reader)?.value as Publisher]
      else if (item === Tag.gap) missed = this.#advance(String(reader.value(0)), Number(reader.value(0))) || missed
      else if (item === Tag.position) this.#place(toPosition(reader.value(2)))
      else this.#presence(item, reader)
    }
    if (missed) this.#gap()
    this.onBatch()
  }

  /** Reads a message, and those that follow it directly. Returns false if anything was lost. */
  #messages(reader: Reader, source: string, from: Publisher): boolean {
    let [reached, whole] = [this.#reached(source), true]
    do {
      const n = reader.integer() as number
      const data = this.#data(reader)
      if (n <= reached) continue
      reached = n
      if (!data || !this.inbox.push(new Delivery(data.value, from, source, n, reader.weight + DELIVERY_WEIGHT)))
        whole = false
    } while (!this.inbox.ended && reader.skip(Tag.message))
    this.#advance(source, reached)
    return whole
  }

  /** Reads a value out of bytes that a stranger wrote and nobody has checked. Gives nothing if they are no good. */
  #data(reader: Reader): { value: unknown } | undefined {
    const end = reader.enterBytes()
    try {
      reader.weight = 0
      const value = reader.value(this.#settings.limits.depth)
      return reader.at === end ? { value } : undefined
    } catch (error) {
      this.#settings.log('warning', `A value in the topic "${this.#topic}" could not be read`, error)
      reader.weight = 0
      return undefined
    } finally {
      reader.at = end
    }
  }

  #reached(source: string): number {
    return this.#position?.get(source) ?? this.#retired.get(source) ?? 0
  }

  /** Moves the position in `source` up to `n`. Returns false if it was already there or further. */
  #advance(source: string, n: number): boolean {
    if (n <= this.#reached(source) && source) return false
    if (source) this.#position?.set(source, n)
    return true
  }

  #place(given: Position): void {
    const retired = this.#retired
    for (const [source, n] of this.#position ?? []) retired.set(source, n)
    for (const [source, n] of given) {
      given.set(source, Math.max(n, retired.get(source) ?? 0))
      retired.delete(source)
    }
    keepNewest(retired, MAX_RETIRED)
    this.#position = given
    this.#first ??= new Map(given)
  }

  /** Emits `gap`, only once for batches that arrive together. */
  #gap(): void {
    if (this.#justTold) return
    this.#justTold = true
    soon(() => {
      this.#justTold = false
    })
    if (!this.subscription.emit('gap'))
      this.#settings.log(
        'error',
        `Messages of the topic "${this.#topic}" may have been missed, and nothing listens for gap`,
      )
  }

  #presence(item: unknown, reader: Reader): void {
    if (item === Tag.listing) this.#listing = new Map()
    else if (item === Tag.listed) this.#listed(this.#listing ?? new Map())
    else if (item === Tag.left) this.#change(reader.value(0), undefined)
    else if (item === Tag.joined) {
      const [key, who, presence] = [reader.value(0), this.#data(reader)?.value, this.#data(reader)]
      if (presence) this.#change(key, { ...(who as Publisher), presence: presence.value })
    } else throw malformed('it is no batch of a topic')
  }

  #change(key: unknown, member: Member | undefined): void {
    const members = this.#listing ?? this.#members
    const known = members.get(key)
    if (!member) members.delete(key)
    else if (!known) members.set(key, member)
    if (members === this.#members && !member !== !known)
      this.subscription.emit(member ? 'join' : 'leave', (member ?? known) as Member)
  }

  #listed(listing: Map<unknown, Member>): void {
    this.#listing = undefined
    if (this.#start) this.#members = listing
    for (const key of [...this.#members.keys()]) if (!listing.has(key)) this.#change(key, undefined)
    for (const [key, member] of listing) this.#change(key, member)
    this.#start?.()
    this.#start = undefined
  }
}
