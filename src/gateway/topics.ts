import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Connection } from '../connection/connection.js'
import type { TopicMessage } from '../kite/topic-types.js'
import type { MemoryCap } from '../limits/memory-cap.js'
import type { ReadBody } from '../link/site.js'
import { fromCursor, toData, toMessageId } from '../topics/batch.js'
import { readHistory } from '../topics/history.js'
import type { Topics } from '../topics/listener-topics.js'
import type { ResolvedTopic } from '../topics/namespace.js'
import type { Start } from '../topics/room.js'
import { toStart } from '../topics/topic.js'
import { toInfo } from '../wire/description.js'
import { asRefusal, attempt, refusal } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import { EventStream } from './events.js'
import type { Exchange } from './exchange.js'
import { queryOf, textIn, wholeNumberIn } from './query.js'
import { describeError } from './respond.js'
import { TopicEvents } from './topic-events.js'

/** How much may wait for a slow client. The rest stays in the topic's store. */
const WINDOW = 256 * 1024

/** One answer of history has up to so many messages, and takes no more once their values have so many bytes. */
const [MAX_LIMIT, MAX_BYTES] = [1000, 256 * 1024]

interface HistoryAnswer {
  messages: unknown[]
  /** Whether a limit was reached, so that there may be others. */
  more: boolean
  /** Whether messages between the cursor `after` and these are no longer kept. */
  gap: boolean
}

const askerOf = ({ identity }: Exchange): Pick<Connection, 'info' | 'identity'> => ({
  info: toInfo({ id: 'gateway', name: 'gateway', username: identity?.username }),
  identity,
})

/** An `EventSource` connects again to the same URL, so its `Last-Event-ID` wins over the query. */
function startOf(request: IncomingMessage): Start {
  const query = queryOf(request)
  const asked = toStart({ after: textIn(query, 'after'), last: wholeNumberIn(query, 'last') })
  const lastId = request.headers['last-event-id']
  if (!lastId) return asked
  const place = attempt(() => fromCursor(lastId))
  // No store knows the empty position, so it gives a gap.
  return new Map(place && [place])
}

/** The gateway's routes for topics: publishing, an event stream, and history. */
export class TopicPages {
  constructor(
    readonly topics: Topics,
    readonly memory: MemoryCap,
    readonly readBody: ReadBody,
  ) {}

  async publish(exchange: Exchange, given: string): Promise<{ cursor: string }> {
    const { access, hub, own } = this.topics
    const { account, request } = exchange
    const [topic, asker] = [this.#resolve(exchange, given), askerOf(exchange)]
    await exchange.decided(Promise.resolve(access.check('publish', topic, asker)))
    const id = toMessageId(request.headers['idempotency-key'])
    const value = await exchange.body(this.readBody)
    if (value === undefined) throw refusal('argumentError', 'The body is empty. It is the message, as JSON')
    const bytes = toData(value, own.settings, 'the body')
    // A slow store holds the message even after its client has gone.
    const full = this.memory.refuseCall(account, bytes.length)
    if (full) throw full
    exchange.commit()
    const publisher = hub.participant(asker.info, asker.identity, account)
    const stored = this.memory.asCall(account, bytes.length, () => hub.publish(topic.key, bytes, id, publisher))
    return { cursor: await exchange.inTime(stored, 'The store has not answered') }
  }

  async subscribe(exchange: Exchange, given: string, response: ServerResponse): Promise<void> {
    const { own } = this.topics
    const topic = this.#resolve(exchange, given)
    const check = (): Promise<void> => this.#maySubscribe(exchange, topic)
    await exchange.decided(check())
    const reception = own.receive(topic, undefined, startOf(exchange.request), WINDOW)
    const stream = new EventStream(response, exchange, own.settings.heartbeat)
    const events = new TopicEvents(reception, stream, own.settings, exchange.log)
    exchange.attend({ check, heldBytes: () => reception.inbox.weight })
    if (exchange.signal.aborted) reception.end()
    exchange.signal.addEventListener('abort', () => reception.end())
    await exchange.inTime(events.started(), 'The topic was not read')
    await stream.run(async () => {
      await events.send()
      exchange.signal.throwIfAborted()
    })
  }

  async history(exchange: Exchange, given: string): Promise<HistoryAnswer> {
    const { hub, own } = this.topics
    const topic = this.#resolve(exchange, given)
    await exchange.decided(this.#maySubscribe(exchange, topic))
    const query = queryOf(exchange.request)
    const range = {
      after: textIn(query, 'after'),
      before: textIn(query, 'before'),
      limit: Math.min(wholeNumberIn(query, 'limit') ?? 100, MAX_LIMIT),
    }
    const page = await exchange.inTime(hub.history(topic.key, range, MAX_BYTES), 'The topic was not read')
    await exchange.nextTurn()
    const read = await readHistory(async () => ({ ...page, more: false }), {}, own.settings)
    const byCursor = new Map(read.map((message) => [message.cursor, message]))
    return {
      messages: page.messages.map(({ cursor }) => this.#asJson(byCursor.get(cursor), cursor)),
      more: page.more,
      gap: page.missed && range.after !== 'start',
    }
  }

  #resolve({ request, identity }: Exchange, name: string): ResolvedTopic {
    const tenant = textIn(queryOf(request), 'tenant')
    return this.topics.access.namespace.resolve(tenant === undefined ? name : [name, tenant], identity)
  }

  async #maySubscribe(exchange: Exchange, topic: ResolvedTopic): Promise<void> {
    return this.topics.access.check('subscribe', topic, askerOf(exchange))
  }

  /** A message that cannot be read, or that JSON cannot hold, gives an error in its place. A client can then page past it. */
  #asJson(message: TopicMessage | undefined, cursor: string): unknown {
    try {
      if (!message) throw refusal('invalidResponse', 'The value of this message cannot be read')
      return JSON.parse(toWholeJson(message, 'message', { types: this.topics.own.settings.types }))
    } catch (thrown) {
      return { ...describeError(asRefusal('sendError', thrown)), cursor }
    }
  }
}
