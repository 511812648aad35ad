import { call } from '../calls/call.js'
import { Request } from '../calls/request.js'
import { Waiting } from '../calls/waiting.js'
import type { Connection, ConnectionFollower } from '../connection/connection.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import type { Topic } from '../kite/topic-types.js'
import { after, noop, within } from '../util/time.js'
import { KiteError, refusal } from '../wire/error.js'
import { PUBLISH, SUBSCRIBE, UNSUBSCRIBE } from './batch.js'
import { Reception } from './reception.js'
import { CoreTopic, type TopicHost } from './topic.js'

/**
 * The listener refuses from inside a handler, so its error says `mayHaveRun`. In fact nothing was published or subscribed.
 */
const untaken = (error: KiteError): KiteError => (error.isLocal ? error : Object.assign(error, { mayHaveRun: false }))

/** One subscription, and the connection that feeds it. */
interface ClientSubscription {
  readonly topic: string
  readonly presence: Uint8Array | undefined
  readonly reception: Reception
  connection?: Connection
  /** Why it was told to try again. */
  putOff?: KiteError
}

/** A kite's use of the topics at its other end. It subscribes again on each new connection. */
class TopicClient implements TopicHost, ConnectionFollower {
  readonly encoding: Settings
  readonly #uplink: Uplink
  readonly #subscriptions = new Map<number, ClientSubscription>()
  #lastId = 0
  #followed: Connection | undefined
  /** The connection of the last message, and how many of those are unanswered. */
  #publishedOver: Connection | undefined
  #unanswered = 0
  readonly #held: Waiting

  constructor(uplink: Uplink, settings: Settings) {
    this.encoding = settings
    this.#uplink = uplink
    this.#held = new Waiting(settings, () => uplink.reason)
    uplink.on('answered', () => this.#sendHeld())
    uplink.on('open', () => this.#opened()).on('stopped', (error, gaveUp) => this.#stopped(error, gaveUp))
    this.#opened()
  }

  publish(topic: string, bytes: Uint8Array): Promise<unknown> {
    return call(this, PUBLISH, [topic, bytes], this.encoding.timeout).catch((error) => Promise.reject(untaken(error)))
  }

  send(request: Request): void {
    const { halted, answering: linked } = this.#uplink
    if (halted) request.fail(halted)
    // A kite that moves to another router must not overtake its own messages.
    else if (!linked || this.#held.size || (this.#unanswered && linked !== this.#publishedOver)) this.#held.add(request)
    else this.#publishOver(linked, request)
  }

  subscribe(topic: string, presence: Uint8Array | undefined): Reception {
    const [id, uplink] = [++this.#lastId, this.#uplink]
    const reception = new Reception(topic, this.encoding)
    const entry: ClientSubscription = { topic, presence, reception }
    this.#subscriptions.set(id, entry)
    // Under `unref`, a subscription keeps the process alive as a stream does.
    const stay = this.encoding.unref ? after(Infinity, noop) : undefined
    const late = (): KiteError =>
      entry.putOff ?? refusal('timeout', `No subscription in time: ${uplink.linked ? 'no answer' : uplink.reason}`)
    void reception.ended.then(() => {
      clearTimeout(stay)
      this.#subscriptions.delete(id)
      if (!entry.connection || lacksTopics(entry.connection)) return
      const request = new Request(UNSUBSCRIBE, [id], 0, undefined, noop)
      request.dispensable = true
      entry.connection.send(request)
    })
    within(this.encoding.timeout, reception.started, late).catch((error) => reception.end(error))
    if (uplink.halted) reception.end(uplink.halted)
    else if (uplink.linked) void this.#ask(id, entry, uplink.linked)
    return reception
  }

  fed(connection: Connection, id: number, batch: Uint8Array | KiteError): void {
    const entry = this.#subscriptions.get(id)
    if (entry?.connection !== connection) return
    if (batch instanceof KiteError) entry.reception.end(batch)
    else entry.reception.receive(batch)
  }

  #publishOver(connection: Connection, request: Request): void {
    const answered = (): void => {
      if (!--this.#unanswered) this.#sendHeld()
    }
    const lacking = lacksTopics(connection)
    if (lacking) request.fail(lacking)
    else {
      this.#publishedOver = connection
      this.#unanswered++
      request.onSettled = answered
      connection.send(request)
    }
  }

  #sendHeld(): void {
    const linked = this.#uplink.answering
    if (linked && this.#held.size && (!this.#unanswered || linked === this.#publishedOver))
      this.#held.flush((request) => this.#publishOver(linked, request))
  }

  #opened(): void {
    const connection = this.#uplink.linked
    if (connection && connection !== this.#followed) {
      this.#followed = connection
      connection.follow(this)
      for (const [id, entry] of this.#subscriptions) void this.#ask(id, entry, connection)
    }
    this.#sendHeld()
  }

  /** After `disconnect()` its subscriptions stay, for `connect()`. */
  #stopped(error: KiteError, gaveUp: boolean): void {
    const { closed, spent } = this.#uplink
    this.#held.reject(error)
    for (const { reception } of this.#subscriptions.values())
      if (closed && reception.position) reception.end()
      else if (gaveUp || spent || closed || !reception.position) reception.end(error)
  }

  async #ask(id: number, entry: ClientSubscription, connection: Connection): Promise<void> {
    const { topic, presence, reception } = entry
    const key = `${this.encoding.instance}${id}`
    entry.connection = connection
    connection.hasStandingUse = true
    for (let tries = 0; connection === entry.connection && connection.state !== 'ended'; tries++)
      try {
        if (reception.inbox.ended) return
        const lacking = lacksTopics(connection)
        if (lacking) throw lacking
        return void (await connection.call(SUBSCRIBE, [topic, { id, key, presence, position: reception.position }], {
          timeout: 0,
        }))
      } catch (thrown) {
        const { type } = thrown as KiteError
        if (type !== 'disconnect' && (type !== 'requestLimitError' || !reception.position))
          return reception.end(untaken(thrown as KiteError))
        entry.putOff = untaken(thrown as KiteError)
        await this.#uplink.pause(tries)
      }
  }
}

const lacksTopics = (connection: Connection): KiteError | undefined =>
  connection instanceof NativeConnection && connection.can('topics')
    ? undefined
    : refusal('methodNotFound', 'The other end has no topics. It must be a KiteServer or Router')

const clients = new WeakMap<Uplink, TopicClient>()

export function topicAt(name: string, uplink: Uplink, settings: Settings): Topic {
  const client = clients.get(uplink) ?? new TopicClient(uplink, settings)
  clients.set(uplink, client)
  return new CoreTopic(name, client)
}
