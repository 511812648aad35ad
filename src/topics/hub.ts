import type { Publisher } from '../kite/topic-types.js'
import type { Account } from '../limits/account.js'
import type { ServerPlatform } from '../listener/options.js'
import type { TopicStore } from '../stores/store.js'
import { encoder, toHex } from '../util/bytes.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { tenantOf } from '../wire/description.js'
import { refusal, shuttingDown } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import { fromCursor, MAX_MESSAGE, toCount, toCursor, toMessageId } from './batch.js'
import type { HistoryPage } from './history.js'
import { HubSubscription, type SubscribeRequest } from './hub-subscription.js'
import { Presence } from './presence.js'
import { RecentTopics } from './recent-topics.js'
import { type Later, Room, type RoomDependencies } from './room.js'
import { PAGE } from './tail.js'

/** Someone who publishes or subscribes. */
export interface Participant {
  readonly from: Publisher
  /** Their user, or without one their kite, as a hash. It keeps the ids of their messages apart from others'. */
  readonly user: string
  /** Whose quota in the store they use: the same, or their tenant. */
  readonly owner: string
  /** The listener's own program has none. */
  readonly account: Account | undefined
}

interface HubSettings {
  readonly store: TopicStore
  readonly sha256: ServerPlatform['sha256']
  readonly later: Later
  grew(bytes: number): void
}

const MAX_ROOMS = 262_144

/** The topics of one listener. It checks no rights, and knows its store only by the interface. */
export class Hub implements RoomDependencies {
  readonly store: TopicStore
  readonly later: Later
  readonly grew: (bytes: number) => void
  readonly presence = new Presence((topic, key, record) => this.#rooms.get(topic)?.memberChanged(key, record))
  readonly #sha256: ServerPlatform['sha256']
  readonly #rooms = new Map<string, Room>()
  readonly #recent = new RecentTopics()
  /** Messages mostly follow others of their topic. */
  #lastSource = { epoch: '', topic: '', source: '' }
  #published = 0
  #closed = false

  constructor({ store, sha256, later, grew }: HubSettings) {
    this.store = store
    this.later = later
    this.grew = grew
    this.#sha256 = sha256
  }

  /** The topics that have subscribers here. */
  get rooms(): ReadonlyMap<string, Room> {
    return this.#rooms
  }

  /** Those, and the topics that were lately published to here. */
  get names(): Set<string> {
    return new Set([...this.#rooms.keys(), ...this.#recent.names()])
  }

  /** Messages that were published here. */
  get published(): number {
    return this.#published
  }

  get heldBytes(): number {
    let bytes = this.#recent.heldBytes
    for (const room of this.#rooms.values()) bytes += room.heldBytes
    return bytes
  }

  /** 64 bits of a hash, as hex. */
  hash(...parts: unknown[]): string {
    return toHex(this.#sha256(encoder.encode(JSON.stringify(parts))).subarray(0, 8))
  }

  /** The first part of a cursor, by which one of another topic or store is known. */
  sourceOf(epoch: string, topic: string): string {
    if (this.#lastSource.epoch !== epoch || this.#lastSource.topic !== topic)
      this.#lastSource = { epoch, topic, source: this.hash(epoch, topic) }
    return this.#lastSource.source
  }

  participant({ id, name }: KiteInfo, identity: Identity | undefined, account: Account | undefined): Participant {
    const username = identity?.username
    const tenant = tenantOf(identity)
    const user = !account ? 'listener' : this.hash(username === undefined ? { id } : { username, tenant })
    return { from: { id, name, username }, user, owner: tenant === undefined ? user : this.hash({ tenant }), account }
  }

  /** Resolves to the message's cursor. The store is called before this returns, so messages keep their order. */
  async publish(
    topic: string,
    value: unknown,
    givenId: unknown,
    { from, user, owner, account }: Participant,
  ): Promise<string> {
    if (!(value instanceof Uint8Array)) throw refusal('argumentError', 'A message is published as bytes')
    if (value.length > MAX_MESSAGE)
      throw pastLimit('topicMessageBytes', `A topic takes messages of up to ${MAX_MESSAGE} bytes`, 'tooLarge')
    if (this.#closed) throw shuttingDown()
    const [id, room] = [toMessageId(givenId), this.#rooms.get(topic)]
    this.#recent.note(topic, account)
    this.grew(value.length + 2048)
    if (room && account) room.publisherTurns = (task) => account.turns.later(task)
    const { epoch, sequence } = await this.store.append(topic, { from, value, owner, id: id && `${user} ${id}` })
    this.#published++
    return toCursor(this.sourceOf(epoch, topic), sequence)
  }

  subscribe(topic: string, request: SubscribeRequest): HubSubscription {
    if (this.#closed) throw shuttingDown()
    if (this.#rooms.size >= MAX_ROOMS && !this.#rooms.has(topic))
      throw pastLimit('topics', `${MAX_ROOMS} topics have subscribers`)
    const room = this.#rooms.get(topic) ?? new Room(topic, this)
    this.#rooms.set(topic, room)
    room.holds++
    return new HubSubscription(topic, room, this.presence, request, () => {
      if (--room.holds) return
      room.tail.close()
      this.#rooms.delete(topic)
    })
  }

  /** One page of kept messages, of up to about `bytes`. */
  async history(topic: string, query: Record<string, unknown>, bytes = PAGE.bytes): Promise<HistoryPage> {
    if (this.#closed) throw shuttingDown()
    const [after, before] = [query.after === 'start' ? undefined : query.after, query.before].map((cursor) =>
      cursor === undefined ? undefined : fromCursor(cursor),
    )
    const range = {
      after: after?.[1] ?? 0,
      before: before?.[1] ?? Infinity,
      // An entry takes about this much beside its value.
      limit: Math.min(toCount('limit', query.limit), Math.ceil(bytes / 256)),
      bytes,
      newest: query.after === undefined,
    }
    const { epoch, entries, removed } = await this.store.read(topic, range)
    const source = this.sourceOf(epoch, topic)
    if ([after, before].some((cursor) => cursor && cursor[0] !== source))
      throw refusal('argumentError', 'The cursor is of another topic, or of a store that has since been replaced')
    return {
      messages: entries.map(({ value, from, sequence, at }) => ({
        value,
        from,
        cursor: toCursor(source, sequence),
        at,
      })),
      more: entries.length === range.limit || entries.reduce((sum, { value }) => sum + value.length, 0) >= bytes,
      missed: !range.newest && removed > range.after,
    }
  }

  /** Frees what can be read from the store again. */
  shrink(): void {
    this.#recent.shrink(this.#recent.heldBytes / 2)
    for (const { tail } of this.#rooms.values()) tail.entries.trim(() => true)
  }

  close(): Promise<void> {
    this.#closed = true
    this.#recent.close()
    for (const { tail } of this.#rooms.values()) tail.close()
    return this.store.close()
  }
}
