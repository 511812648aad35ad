import type {
  Member,
  Subscription as PublicSubscription,
  SubscriptionEvents,
  TopicMessage,
} from '../kite/topic-types.js'
import { Emitter } from '../report/emitter.js'
import type { Log } from '../report/logger.js'
import { DISPOSE } from '../report/public-object.js'

/** What the public `Subscription` needs of its `Reception`. */
interface Source {
  readonly members: Member[]
  read(): Promise<IteratorResult<TopicMessage>>
  setPresence(presence: unknown): Promise<void>
  /** A listener has been added. */
  listened(): void
  end(): void
}

class Subscription extends Emitter<SubscriptionEvents> implements PublicSubscription {
  readonly #source: Source

  constructor(source: Source, log: Log) {
    super(log, () => source.listened())
    this.#source = source
  }

  get members(): Member[] {
    return this.#source.members
  }

  setPresence(presence: unknown): Promise<void> {
    return this.#source.setPresence(presence)
  }

  next(): Promise<IteratorResult<TopicMessage>> {
    return this.#source.read()
  }

  async return(value?: unknown): Promise<IteratorResult<TopicMessage>> {
    this.#source.end()
    return { done: true, value }
  }

  async close(): Promise<void> {
    this.#source.end()
  }

  [Symbol.asyncIterator](): this {
    return this
  }

  [DISPOSE](): Promise<void> {
    return this.close()
  }
}

export { Subscription as CoreSubscription }
