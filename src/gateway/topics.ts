import type { ServerResponse } from 'node:http'
import type { Connection } from '../connection/connection.js'
import type { ReadBody } from '../link/site.js'
import { toData, toTopicName } from '../topics/batch.js'
import { whoIs } from '../topics/connection-topics.js'
import type { Topics } from '../topics/listener-topics.js'
import { toInfo } from '../wire/description.js'
import { asRefusal, refusal } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import { Bookmark, fromEventId } from './event-id.js'
import { EventStream, errorEvent, type ServerEvent } from './events.js'
import type { Exchange } from './exchange.js'

const askerOf = ({ identity }: Exchange): Pick<Connection, 'info' | 'identity'> => ({
  info: toInfo({ id: 'gateway', name: 'gateway', username: identity?.username }),
  identity,
})

/** The gateway's routes for topics: a POST publishes, and a GET is an event stream. */
export class TopicPages {
  constructor(
    readonly topics: Topics,
    readonly readBody: ReadBody,
  ) {}

  async publish(exchange: Exchange, given: string): Promise<null> {
    const { access, hub, encoding } = this.topics
    const [topic, asker] = [toTopicName(given), askerOf(exchange)]
    await exchange.decided(Promise.resolve(access.check('publish', topic, asker)))
    const value = await exchange.body(this.readBody)
    if (value === undefined) throw refusal('argumentError', 'The body is empty. It is the message, as JSON')
    const bytes = toData(value, encoding, 'the body')
    exchange.commit()
    await hub.publish(topic, whoIs(asker.info, asker.identity), bytes, (task) => exchange.account.turns.later(task))
    return null
  }

  async subscribe(exchange: Exchange, given: string, response: ServerResponse): Promise<void> {
    const topic = toTopicName(given)
    const check = async (): Promise<void> => this.topics.access.check('subscribe', topic, askerOf(exchange))
    await exchange.decided(check())
    const lastId = exchange.request.headers['last-event-id']
    const resumed = lastId ? fromEventId(String(lastId)) : undefined
    const reception = this.topics.subscribe(topic, undefined, resumed)
    const events = new EventStream(response, exchange, this.topics.encoding.heartbeat)
    const { subscription, inbox } = reception
    exchange.attend({ check, heldBytes: () => inbox.weight })
    if (exchange.signal.aborted) reception.end()
    exchange.signal.addEventListener('abort', () => reception.end())
    subscription.on('gap', () => events.tell({ event: 'gap', data: 'null' }))
    await reception.started
    const bookmark = new Bookmark(reception)
    events.tell(this.#event('members', subscription.members, bookmark.id))
    for (const event of ['join', 'leave'] as const)
      subscription.on(event, (member) => events.tell(this.#event(event, member)))
    reception.onBatch = () => void (bookmark.catchUp() && events.tell({ id: bookmark.id }))
    await events.run(async () => {
      for await (const message of subscription) {
        bookmark.pass()
        await events.send(this.#event(undefined, message, bookmark.id))
      }
      exchange.signal.throwIfAborted()
    })
  }

  /** What JSON cannot hold gives an error in its place. Ending the stream would only bring the client back to it. */
  #event(event: string | undefined, value: unknown, id?: ServerEvent['id']): ServerEvent {
    try {
      return { id, event, data: toWholeJson(value, event ?? 'message', { types: this.topics.encoding.types }) }
    } catch (thrown) {
      return errorEvent(asRefusal('sendError', thrown), id)
    }
  }
}
