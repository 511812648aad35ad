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
}

/** The events of a `Subscription`. */
export interface SubscriptionEvents<Presence = Untyped> {
  /** Someone has come since `subscribe` resolved. */
  join: [member: Member<Presence>]
  /** Someone has gone, or lost their link. */
  leave: [member: Member<Presence>]
  /** Messages may have been missed. Fetch what you need from where it is stored. */
  gap: []
}

/** The messages of a topic, from now on and through any outage. Leaving its loop ends it. */
export interface Subscription<Value = Untyped, Presence = Untyped>
  extends Emitter<SubscriptionEvents<Presence>>,
    AsyncIterableIterator<TopicMessage<Value>> {
  /** The subscribers that gave a presence, this one too. */
  get members(): Member<Presence>[]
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
}

/** A room at a listener, or across a cluster. Its values are data: no functions, streams or blobs. */
export interface Topic<Value = Untyped, Presence = Untyped> {
  /** Any text of up to 256 characters. */
  readonly name: string
  /** Resolves when the listener has taken it. */
  publish(value: Value): Promise<void>
  /** Resolves when every later message will reach it, and `members` is known. */
  subscribe(options?: SubscribeOptions<Presence>): Promise<Subscription<Received<Value>, Received<Presence>>>
}
