import type { ServerResponse } from 'node:http'
import type { Connection } from '../connection/connection.js'
import type { ReadBody } from '../link/site.js'
import { toData, toTopicName } from '../topics/batch.js'
import type { Topics } from '../topics/listener-topics.js'
import { toStart } from '../topics/topic.js'
import { nextTask } from '../util/time.js'
import { toInfo } from '../wire/description.js'
import { asRefusal, attempt, refusal } from '../wire/error.js'
import { toWholeJson } from '../wire/json-view.js'
import { EventStream, errorEvent, type ServerEvent } from './events.js'
import type { Exchange } from './exchange.js'

/** How much may wait for a slow client. The rest stays in the topic's store. */
const WINDOW = 256 * 1024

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

  async publish(exchange: Exchange, given: string): Promise<{ cursor: string }> {
    const { access, hub, own } = this.topics
    const [topic, asker] = [toTopicName(given), askerOf(exchange)]
    await exchange.decided(Promise.resolve(access.check('publish', topic, asker)))
    const value = await exchange.body(this.readBody)
    if (value === undefined) throw refusal('argumentError', 'The body is empty. It is the message, as JSON')
    const bytes = toData(value, own.settings, 'the body')
    exchange.commit()
    const publisher = hub.participant(asker.info, asker.identity, exchange.account)
    return { cursor: await hub.publish(topic, bytes, undefined, publisher) }
  }

  async subscribe(exchange: Exchange, given: string, response: ServerResponse): Promise<void> {
    const topic = toTopicName(given)
    const check = async (): Promise<void> => this.topics.access.check('subscribe', topic, askerOf(exchange))
    await exchange.decided(check())
    const lastId = exchange.request.headers['last-event-id']
    // An id that is no cursor gives a position that no store knows, and so a gap.
    const start = lastId ? (attempt(() => toStart({ after: String(lastId) })) ?? new Map()) : 0
    const reception = this.topics.own.receive(topic, undefined, start, WINDOW)
    const events = new EventStream(response, exchange, this.topics.own.settings.heartbeat)
    const { subscription, inbox } = reception
    exchange.attend({ check, heldBytes: () => inbox.weight })
    if (exchange.signal.aborted) reception.end()
    exchange.signal.addEventListener('abort', () => reception.end())
    await reception.started
    // The last id that the client has been sent. It is ahead of no message that still waits here.
    let [id, sending] = [reception.firstCursor, false]
    const catchUp = (): void => {
      if (sending || inbox.cost || reception.cursor === id) return
      id = reception.cursor
      events.tell({ id })
    }
    subscription.on('gap', () => events.tell({ event: 'gap', data: 'null' }))
    events.tell(this.#event('members', subscription.members, id))
    for (const event of ['join', 'leave', 'update'] as const)
      subscription.on(event, (member) => events.tell(this.#event(event, member)))
    reception.onBatch = () => nextTask(catchUp)
    await events.run(async () => {
      for await (const message of subscription) {
        ;[id, sending] = [message.cursor, true]
        await events.send(this.#event(undefined, message, id))
        sending = false
        catchUp()
      }
      exchange.signal.throwIfAborted()
    })
  }

  /** What JSON cannot hold gives an error in its place. Ending the stream would only bring the client back to it. */
  #event(event: string | undefined, value: unknown, id?: ServerEvent['id']): ServerEvent {
    try {
      return { id, event, data: toWholeJson(value, event ?? 'message', { types: this.topics.own.settings.types }) }
    } catch (thrown) {
      return errorEvent(asRefusal('sendError', thrown), id)
    }
  }
}
