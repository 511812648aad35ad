import { onAbort } from '../calls/abort.js'
import type {
  Member,
  Subscription as PublicSubscription,
  Topic as PublicTopic,
  SubscribeOptions,
  SubscriptionEvents,
  TopicMessage,
} from '../kite/topic-types.js'
import { Emitter } from '../report/emitter.js'
import type { Log } from '../report/logger.js'
import { DISPOSE, keepRaw } from '../report/public-object.js'
import type { Encoding } from '../wire/packed.js'
import { toData, toTopicName } from './batch.js'
import type { Inbox } from './inbox.js'

/** What the public `Subscription` needs of its `Reception`. */
interface Source {
  readonly inbox: Pick<Inbox, 'read'>
  readonly members: Member[]
  end(): void
}

class Subscription extends Emitter<SubscriptionEvents> implements PublicSubscription {
  readonly #source: Source

  constructor(source: Source, log: Log) {
    super(log)
    this.#source = source
  }

  get members(): Member[] {
    return this.#source.members
  }

  next(): Promise<IteratorResult<TopicMessage>> {
    return this.#source.inbox.read()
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

/** Where a topic's messages go and come from: a kite's other end, or a listener itself. */
export interface TopicHost {
  readonly encoding: Encoding
  publish(topic: string, bytes: Uint8Array): Promise<unknown>
  subscribe(topic: string, presence: Uint8Array | undefined): Started
}

interface Started {
  readonly subscription: PublicSubscription
  readonly started: Promise<void>
  readonly ended: Promise<void>
  end(): void
}

class Topic implements PublicTopic {
  static {
    keepRaw(Topic)
  }

  readonly name: string
  readonly #host: TopicHost

  constructor(name: string, host: TopicHost) {
    this.name = toTopicName(name)
    this.#host = host
  }

  async publish(value: unknown): Promise<void> {
    await this.#host.publish(this.name, toData(value, this.#host.encoding, 'value'))
  }

  async subscribe({ presence, signal }: SubscribeOptions = {}): Promise<PublicSubscription> {
    const bytes = presence === undefined ? undefined : toData(presence, this.#host.encoding, 'presence')
    const reception = this.#host.subscribe(this.name, bytes)
    if (signal?.aborted) reception.end()
    else if (signal) void reception.ended.then(onAbort(signal, () => reception.end()))
    await reception.started
    return reception.subscription
  }
}

export { Subscription as CoreSubscription, Topic as CoreTopic }
