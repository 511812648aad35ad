import type { Settings } from '../connection/settings.js'
import type { Member, Publisher, Subscription, TopicMessage } from '../kite/topic-types.js'
import { toBase64 } from '../util/bytes.js'
import { noop, soon } from '../util/time.js'
import { type KiteError, malformed, refusal } from '../wire/error.js'
import { decodeBudget } from '../wire/limits.js'
import { Reader } from '../wire/reader.js'
import { readable } from '../wire/text.js'
import { decoderOf } from '../wire/types.js'
import { MESSAGE_COST, type Position, Tag, toCursor, toData, toPosition, toPresence } from './batch.js'
import { Delivery, Inbox } from './inbox.js'
import { KnownMembers } from './known-members.js'
import type { Start } from './room.js'
import { CoreSubscription } from './subscription.js'

export type ReceptionSettings = Pick<Settings, 'limits' | 'types' | 'log'>

/** What a subscriber says to whatever feeds it. */
interface Upstream {
  /** The reader has taken messages, so the listener may send that much more. */
  grant(credit: number): void
  setPresence(bytes: Uint8Array | undefined): Promise<void>
}

/** How much may wait for a slow reader. The listener sends no more, and the rest stays in the topic's store. */
const WINDOW = 4 * 1024 * 1024

/** The subscriber's side of one subscription: it decodes batches, tracks its position, and gives credit back. */
export class Reception {
  readonly inbox = new Inbox()
  readonly subscription: Subscription
  /** Settles when the first list of members has come, or it has ended before. */
  readonly started: Promise<void>
  readonly ended: Promise<void>
  upstream: Upstream | undefined
  /** Called after each batch. */
  onBatch = noop
  readonly #settings: ReceptionSettings
  readonly #topic: string
  readonly #window: number
  readonly #members = new KnownMembers((event, member) => this.subscription.emit(event, member))
  #onEnd = noop
  #onStart: ((error?: KiteError) => void) | undefined
  #position: Start
  #firstCursor: string | undefined
  /** The credit that the listener has been given and has not used. */
  #credit = 0
  /** `held`: it came before the program had the subscription. `told`: batches that arrive together raise only one. */
  #gap: 'none' | 'held' | 'told' = 'none'
  #reading = false

  constructor(topic: string, settings: ReceptionSettings, start: Start, window = WINDOW) {
    this.#topic = topic
    this.#settings = settings
    this.#position = typeof start === 'number' ? start : new Map(start)
    this.#window = window
    this.subscription = new CoreSubscription(this, settings.log)
    this.ended = new Promise((resolve) => {
      this.#onEnd = resolve
    })
    this.started = new Promise((resolve, reject) => {
      this.#onStart = (error) => (error ? reject(error) : resolve())
    })
    this.started.catch(noop)
  }

  get hasStarted(): boolean {
    return !this.#onStart
  }

  /** Where it goes on at the next listener. */
  get position(): Start {
    return this.#position
  }

  /** The cursor of all that has arrived, which may be ahead of what has been read. */
  get cursor(): string | undefined {
    const [place] = typeof this.#position === 'number' ? [] : this.#position
    return place && toCursor(...place)
  }

  /** Its cursor before its first message. */
  get firstCursor(): string | undefined {
    return this.#firstCursor
  }

  get members(): Member[] {
    return this.#members.all
  }

  /** A listener is about to feed it. Gives the credit that it starts with. */
  open(): number {
    this.#credit = this.#window - this.inbox.cost
    return this.#credit
  }

  read(): Promise<IteratorResult<TopicMessage>> {
    this.#reading = true
    if (this.#gap === 'held') this.#tellGap()
    const step = this.inbox.read()
    this.#grant()
    return step
  }

  listened(): void {
    soon(() => this.#gap === 'held' && this.#tellGap())
  }

  async setPresence(presence: unknown): Promise<void> {
    const bytes = presence === undefined ? undefined : toPresence(toData(presence, this.#settings, 'presence'))
    if (this.inbox.ended) throw refusal('cancelled', 'The subscription has ended')
    await this.upstream?.setPresence(bytes)
  }

  end(error?: KiteError): void {
    this.inbox.end(error)
    this.#onStart?.(error ?? refusal('cancelled', 'The subscription was cancelled'))
    this.#onStart = undefined
    this.#onEnd()
  }

  /** Throws if the batch is malformed. */
  receive(batch: Uint8Array): void {
    const { limits, types } = this.#settings
    const reader = new Reader(readable(batch), 0, undefined, decodeBudget(limits), decoderOf(types))
    let [source, from, at, missed] = ['', undefined as Publisher | undefined, undefined as Date | undefined, false]
    while (reader.at < batch.length && !this.inbox.ended) {
      const item = reader.integer()
      if (item === Tag.message) missed = !this.#messages(reader, source, from as Publisher, at ?? new Date()) || missed
      else if (item === Tag.from) [source, from] = [String(reader.name(0)), this.#data(reader).value as Publisher]
      else if (item === Tag.at) at = new Date(Number(reader.value(0)))
      else if (item === Tag.gap) missed = this.#advance(String(reader.value(0)), Number(reader.value(0))) || missed
      else if (item === Tag.position) this.#place(toPosition(reader.value(2)), missed)
      else this.#presence(item, reader)
    }
    if (missed) this.#tellGap()
    this.#grant()
    this.onBatch()
  }

  /** Reads a message, and those that follow it directly. Returns false if anything was lost. */
  #messages(reader: Reader, source: string, from: Publisher, at: Date): boolean {
    let [reached, whole] = [this.#reached(source), true]
    do {
      const sequence = reader.integer() as number
      const data = this.#data(reader)
      const cost = data.size + MESSAGE_COST
      this.#credit -= cost
      if (sequence <= reached) continue
      reached = sequence
      const delivery =
        data.readable && new Delivery(data.value, from, toCursor(source, sequence), at, reader.weight + cost, cost)
      if (!delivery || !this.inbox.push(delivery)) whole = false
    } while (!this.inbox.ended && reader.skip(Tag.message))
    this.#advance(source, reached)
    return whole
  }

  /** Reads a value out of bytes that a stranger wrote and nobody has checked. */
  #data(reader: Reader): { value: unknown; readable: boolean; size: number } {
    const end = reader.enterBytes()
    const size = end - reader.at
    try {
      reader.weight = 0
      const value = reader.value(this.#settings.limits.depth)
      return { value, readable: reader.at === end, size }
    } catch (error) {
      this.#settings.log('warning', `A value in the topic "${this.#topic}" could not be read`, error)
      reader.weight = 0
      return { value: undefined, readable: false, size }
    } finally {
      reader.at = end
    }
  }

  #grant(): void {
    const free = this.#window - this.inbox.cost - this.#credit
    if (2 * free < this.#window || this.inbox.ended) return
    this.#credit += free
    this.upstream?.grant(free)
  }

  #reached(source: string): number {
    return typeof this.#position === 'number' ? 0 : (this.#position.get(source) ?? 0)
  }

  /** Moves the position in `source` up to this sequence. Returns false if it was already there or further. */
  #advance(source: string, sequence: number): boolean {
    if (sequence <= this.#reached(source) && source) return false
    if (source && typeof this.#position !== 'number') this.#position.set(source, sequence)
    return true
  }

  /** After a gap the position may go back, as the store may have lost what the subscriber has had. */
  #place(given: Position, afterGap: boolean): void {
    if (!afterGap) for (const [source, sequence] of given) given.set(source, Math.max(sequence, this.#reached(source)))
    this.#position = given
    this.#firstCursor ??= this.cursor
  }

  #tellGap(): void {
    if (this.#gap === 'told') return
    const heard = this.subscription.listenerCount('gap') > 0
    this.#gap = heard || this.#reading ? 'told' : 'held'
    if (this.#gap === 'held') return
    soon(() => {
      this.#gap = 'none'
    })
    if (heard) this.subscription.emit('gap')
    else
      this.#settings.log(
        'error',
        `Messages of the topic "${this.#topic}" have been missed, and nothing listens for gap`,
      )
  }

  #presence(item: unknown, reader: Reader): void {
    if (item === Tag.listing) this.#members.beginList()
    else if (item === Tag.left) this.#members.set(reader.value(0), undefined)
    else if (item === Tag.joined) {
      const [key, who, presence] = [reader.value(0), this.#data(reader), this.#data(reader)]
      const member = { ...(who.value as Publisher), presence: presence.value }
      const encoded = toBase64(reader.bytes.subarray(reader.at - presence.size, reader.at))
      if (presence.readable) this.#members.set(key, { member, encoded })
    } else if (item === Tag.listed) {
      this.#members.endList(this.hasStarted)
      this.#onStart?.()
      this.#onStart = undefined
    } else throw malformed('it is no batch of a topic')
  }
}
