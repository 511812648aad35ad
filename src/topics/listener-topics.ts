import type { Connection } from '../connection/connection.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Settings } from '../connection/settings.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { method } from '../kite/method.js'
import type { Topic } from '../kite/topic-types.js'
import type { ConnectionLimiter } from '../limits/connection-limiter.js'
import type { Extension, ListenerParts } from '../listener/extension.js'
import type { ServerPlatform } from '../listener/options.js'
import type { ListenerStats } from '../listener/stats.js'
import { collect } from '../methods/collect.js'
import { noop } from '../util/time.js'
import { randomId } from '../wire/description.js'
import { closedHere, refusal } from '../wire/error.js'
import type { TopicOptions } from './access.js'
import { TopicAccess, toHistory } from './access.js'
import type { Position } from './batch.js'
import { PUBLISH, SUBSCRIBE, toTopicName, UNSUBSCRIBE } from './batch.js'
import { ConnectionTopics, toMember, whoIs } from './connection-topics.js'
import { Hub } from './hub.js'
import { Reception } from './reception.js'
import type { Feed } from './subscriber.js'
import { CoreTopic, type TopicHost } from './topic.js'

type Dependencies = Pick<ListenerParts, 'settings' | 'methods' | 'accounts' | 'limiter' | 'rights' | 'maxBufferedBytes'>

/** The most topics that one answer lists, and that are looked at for it. */
const [MAX_LISTED, MAX_ASKED] = [200, 2000]

/** A listener's topics: for the kites that dial it, for HTTP callers, and for its own program. */
export class Topics implements Extension, TopicHost {
  readonly hub: Hub
  readonly access: TopicAccess
  readonly encoding: Settings
  readonly #limiter: ConnectionLimiter
  readonly #byConnection = new Map<Connection, ConnectionTopics>()
  readonly #own = new Set<Reception>()
  readonly #who: Uint8Array

  constructor(
    { settings, methods, accounts, limiter, rights, maxBufferedBytes }: Dependencies,
    options: boolean | TopicOptions,
    readonly sha256: ServerPlatform['sha256'],
  ) {
    const account = accounts.unnamed()
    const hub = new Hub({
      history: toHistory(options),
      bytes: maxBufferedBytes / 4,
      later: (task) => account.turns.later(task),
      grew: (more) => accounts.memory.grew(more),
    })
    this.hub = hub
    this.access = new TopicAccess(options, settings.log, rights)
    this.encoding = settings
    this.#limiter = limiter
    this.#who = whoIs(settings.info, undefined)
    accounts.memory.add({
      account,
      get heldBytes() {
        return hub.heldBytes
      },
      evict: () => hub.shrink(0),
    })
    const calls = {
      [PUBLISH]: method((ctx, topic, bytes) => this.#topicsOf(ctx).publish(toTopicName(topic), bytes)),
      [SUBSCRIBE]: method((ctx, topic, request) =>
        this.#topicsOf(ctx).subscribe(toTopicName(topic), Object(request), settings.limits.streams),
      ),
      [UNSUBSCRIBE]: method((ctx, id) => this.#topicsOf(ctx).unsubscribe(id)),
      'kite.topics': method((ctx) => this.#list(CallContext.connectionOf(ctx))),
    }
    methods.addHidden(collect(calls, 'plain'))
  }

  stats(): Pick<ListenerStats, 'topics' | 'subscriptions' | 'published'> {
    const { rooms, published } = this.hub
    return {
      topics: rooms.size,
      subscriptions: [...rooms.values()].reduce((sum, { size }) => sum + size, 0),
      published,
    }
  }

  topic(name: string): Topic {
    return new CoreTopic(name, this)
  }

  async publish(topic: string, bytes: Uint8Array): Promise<void> {
    await this.hub.publish(topic, this.#who, bytes)
  }

  /** Subscribes within this process. */
  subscribe(topic: string, presence: Uint8Array | undefined, position?: Position): Reception {
    const reception = new Reception(topic, this.encoding, position && new Map(position))
    const feed: Feed = { room: 64 * 1024, most: Infinity, send: (batch) => reception.receive(batch), whenRoom: noop }
    this.#own.add(reception)
    void reception.ended.then(() => this.#own.delete(reception))
    this.hub
      .subscribe(topic, { feed, position, member: presence && toMember(this, randomId(), this.#who, presence) })
      .then(
        (joined) => reception.ended.then(joined.leave),
        (error) => reception.end(error),
      )
    return reception
  }

  linked(connection: Connection): void {
    this.#byConnection.get(connection)?.present(true)
  }

  suspended(connection: Connection): void {
    this.#byConnection.get(connection)?.present(false)
  }

  ended(connection: Connection): void {
    this.#byConnection.get(connection)?.end()
    this.#byConnection.delete(connection)
  }

  heldFor(connection: Connection): number {
    return this.#byConnection.get(connection)?.heldBytes ?? 0
  }

  async recheck(connection: Connection): Promise<void> {
    await this.#byConnection.get(connection)?.recheck()
  }

  /** What was published before the listener closes still goes out. */
  flush(): void {
    for (const room of this.hub.rooms.values()) room.flush()
  }

  close(): void {
    for (const reception of this.#own) reception.end()
    this.hub.close()
  }

  #topicsOf(ctx: Context): ConnectionTopics {
    const connection = CallContext.connectionOf(ctx)
    const known = this.#byConnection.get(connection)
    if (known) return known
    if (!(connection instanceof NativeConnection)) throw refusal('methodNotFound', 'Older kites have no topics')
    if (connection.state === 'ended') throw closedHere()
    const topics = new ConnectionTopics(connection, this, this.#limiter.accountOf(connection))
    this.#byConnection.set(connection, topics)
    return topics
  }

  /** For the console: the topics here that the asker may subscribe to. */
  async #list(asker: Connection): Promise<object[]> {
    const listed: object[] = []
    let asked = 0
    for (const { name, size, members } of this.hub.rooms.values()) {
      if (listed.length >= MAX_LISTED || ++asked > MAX_ASKED || asker.state === 'ended') break
      await Promise.resolve(asker.turns?.next())
        .then(() => this.access.check('subscribe', name, asker))
        .then(() => listed.push({ name, subscribers: size, members: members.size }), noop)
    }
    return listed
  }
}
