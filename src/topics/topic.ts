import { onAbort } from '../calls/abort.js'
import type {
  HistoryOptions,
  Topic as PublicTopic,
  PublishOptions,
  SubscribeOptions,
  Subscription,
  TopicMessage,
  TopicOwner,
} from '../kite/topic-types.js'
import { keepRaw } from '../report/public-object.js'
import { isRecord, refusal } from '../wire/error.js'
import type { TopicRef } from './batch.js'
import { fromCursor, toCount, toData, toMessageId, toPresence, toTopicName, toTopicRef } from './batch.js'
import { type HistoryPage, readHistory } from './history.js'
import type { Reception, ReceptionSettings } from './reception.js'
import type { Start } from './room.js'

/** Where a topic's messages go and come from: a kite's other end, or a listener itself. */
export interface TopicHost {
  readonly settings: ReceptionSettings
  /** Resolves to the cursor. */
  publish(topic: TopicRef, bytes: Uint8Array, id: string | undefined): Promise<string>
  subscribe(topic: TopicRef, presence: Uint8Array | undefined, start: Start): Reception
  history(topic: TopicRef, query: Record<string, unknown>): Promise<HistoryPage>
}

export function toStart({ after, last }: Pick<SubscribeOptions, 'after' | 'last'>): Start {
  if (after === undefined) return toCount('last', last ?? 0)
  if (last !== undefined)
    throw refusal('argumentError', 'A subscription starts either after a cursor or with the last messages')
  return after === 'start' ? Infinity : new Map([fromCursor(after)])
}

/** A `tenant` that came out undefined is refused, as the message would otherwise go to a topic that nobody reads. */
export const refOf = (name: string, owner: TopicOwner | undefined): TopicRef =>
  toTopicRef('tenant' in known(['tenant'], owner) ? [name, owner?.tenant] : name)

/** A misspelt option would give other messages than were meant, without a word. */
function known<Options extends object>(names: string[], options: Options | undefined): Partial<Options> {
  if (options === undefined) return {}
  if (isRecord(options) && Object.keys(options).every((name) => names.includes(name))) return options
  throw refusal('argumentError', `The options are { ${names.join(', ')} }`)
}

class Topic implements PublicTopic {
  static {
    keepRaw(Topic)
  }

  readonly name: string
  readonly #host: TopicHost

  readonly #ref: TopicRef

  constructor(name: string, owner: TopicOwner | undefined, host: TopicHost) {
    this.name = toTopicName(name)
    this.#ref = refOf(name, owner)
    this.#host = host
  }

  async publish(value: unknown, options?: PublishOptions): Promise<{ cursor: string }> {
    const host = this.#host
    return {
      cursor: await host.publish(
        this.#ref,
        toData(value, host.settings, 'value'),
        toMessageId(known(['id'], options).id),
      ),
    }
  }

  async subscribe(options?: SubscribeOptions): Promise<Subscription> {
    const { presence, signal, after, last } = known(['after', 'last', 'presence', 'signal'], options)
    const bytes = presence === undefined ? undefined : toPresence(toData(presence, this.#host.settings, 'presence'))
    const reception = this.#host.subscribe(this.#ref, bytes, toStart({ after, last }))
    if (signal?.aborted) reception.end()
    else if (signal) void reception.ended.then(onAbort(signal, () => reception.end()))
    await reception.started
    return reception.subscription
  }

  async history(given?: HistoryOptions): Promise<TopicMessage[]> {
    const options = known(['before', 'after', 'limit'], given)
    return readHistory((query) => this.#host.history(this.#ref, query), options, this.#host.settings)
  }
}

export { Topic as CoreTopic }
