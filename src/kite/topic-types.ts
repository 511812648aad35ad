import type { Emitter } from '../report/emitter.js'
import type { Untyped } from '../wire/untyped.js'
import type { Received } from './remote-types.js'

/** Who published a message. */
export interface Publisher {
  /** Its kite's id. */
  readonly id: string
  /** Its kite's name. */
  readonly name: string
  /** As verified. Undefined with authentication off, and for the listener itself. */
  readonly username: string | undefined
}

/** A subscriber that gave a presence. */
export interface Member<Presence = Untyped> extends Publisher {
  /** What it gave. */
  readonly presence: Presence
}

/** What a subscription yields. */
export interface TopicMessage<Value = Untyped> {
  /** What was published. */
  readonly value: Value
  /** By whom. */
  readonly from: Publisher
  /** Its place in the topic, for `after` and `before`. It is text that may be kept across a reload. */
  readonly cursor: string
  /** When it was stored. */
  readonly at: Date
}

/** The events of a `Subscription`. */
export interface SubscriptionEvents<Presence = Untyped> {
  /** Someone has come since `subscribe` resolved. */
  join: [member: Member<Presence>]
  /** Someone has gone, or has been away for too long to resume. */
  leave: [member: Member<Presence>]
  /** Someone has changed their presence. */
  update: [member: Member<Presence>]
  /** Messages that this subscriber has not had are no longer kept. */
  gap: []
}

/** The messages of a topic, in its order and through any outage. Leaving its loop ends it. */
export interface Subscription<Value = Untyped, Presence = Untyped, Given = Presence>
  extends Emitter<SubscriptionEvents<Presence>>,
    AsyncIterableIterator<TopicMessage<Value>> {
  /** The subscribers that gave a presence, this one too. */
  get members(): Member<Presence>[]
  /** Changes how this subscriber is listed in `members`. With `undefined` it is not listed. */
  setPresence(presence: Given | undefined): Promise<void>
  /** Ends it, and its loop. */
  close(): Promise<void>
  /** `close()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void>
}

/** The options of `subscribe`. */
export interface SubscribeOptions<Presence = Untyped> {
  /** Up to 2 KiB of data, with which this subscriber is listed in `members`. */
  presence?: Presence
  /** Ends it, as `close()` does. */
  signal?: AbortSignal
  /** Starts after this cursor, or with the oldest kept message. */
  after?: 'start' | (string & {})
  /** Starts with so many of the latest messages. */
  last?: number
}

/** Whose topic is meant. */
export interface TopicOwner {
  /** For a shared user, or the listener's own program. Anyone else has only their own tenant's topics. */
  tenant?: string
}

/** The options of `publish`. */
export interface PublishOptions {
  /** Text of up to 256 characters. A repeat by the same user, on the same topic and within two minutes, is stored once. */
  id?: string
}

/** The options of `history`. */
export interface HistoryOptions {
  /** Only messages before this cursor. */
  before?: string
  /** Only messages after this cursor. With it the oldest are given, and without it the latest. */
  after?: 'start' | (string & {})
  /** Default 100. */
  limit?: number
}

/** A log of messages at a listener, or across a cluster. Its values are data: no functions, streams or blobs. */
export interface Topic<Value = Untyped, Presence = Untyped> {
  /** Any text of up to 256 characters. */
  readonly name: string
  /** Resolves when it is stored. */
  publish(value: Value, options?: PublishOptions): Promise<{ cursor: string }>
  /** Resolves when every later message will reach it, and `members` is known. */
  subscribe(options?: SubscribeOptions<Presence>): Promise<Subscription<Received<Value>, Received<Presence>, Presence>>
  /** Kept messages, oldest first. */
  history(options?: HistoryOptions): Promise<TopicMessage<Received<Value>>[]>
}

/** A topic as its listener's own program has it. */
export interface OwnTopic<Value = Untyped, Presence = Untyped> extends Topic<Value, Presence> {
  /** Deletes what is kept. Subscriptions go on. */
  clear(): Promise<void>
}
