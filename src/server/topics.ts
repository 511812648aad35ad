import type { Connection } from '../connection/connection.js'
import { NativeConnection } from '../connection/native.js'
import type { Settings } from '../connection/settings.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { method } from '../kite/method.js'
import type { Topic } from '../kite/topic-types.js'
import type { ConnectionLimiter } from '../limits/connection-limiter.js'
import { noop } from '../link/time.js'
import { collect } from '../methods/collect.js'
import type { Position } from '../topics/batch.js'
import { PUBLISH, SUBSCRIBE, toTopicName, UNSUBSCRIBE } from '../topics/batch.js'
import { CoreTopic, type TopicHost } from '../topics/faces.js'
import { Hub } from '../topics/hub.js'
import { Reception } from '../topics/reception.js'
import type { Feed } from '../topics/subscriber.js'
import { randomId } from '../wire/description.js'
import { closedHere, refusal } from '../wire/error.js'
import type { Extension, ListenerParts } from './extension.js'
import type { ServerPlatform } from './options.js'
import type { ListenerStats } from './stats.js'
import type { TopicOptions } from './topic-access.js'
import { TopicAccess, toHistory } from './topic-access.js'
import { TopicGuest, toMember, whoIs } from './topic-guest.js'

type Parts = Pick<ListenerParts, 'settings' | 'methods' | 'accounts' | 'limiter' | 'rights' | 'maxBufferedBytes'>

/** The most topics that one answer lists, and that are looked at for it. */
const [MAX_LISTED, MAX_ASKED] = [200, 2000]

/** A listener's topics: for the kites that dial it, for HTTP callers, and for its own program. */
export class Topics implements Extension, TopicHost {
  readonly hub: Hub
  readonly access: TopicAccess
  readonly encoding: Settings
  readonly #limiter: ConnectionLimiter
  readonly #guests = new Map<Connection, TopicGuest>()
  readonly #own = new Set<Reception>()
  readonly #who: Uint8Array

  constructor(
    { settings, methods, accounts, limiter, rights, maxBufferedBytes }: Parts,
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
      [PUBLISH]: method((ctx, topic, bytes) => this.#guestOf(ctx).publish(toTopicName(topic), bytes)),
      [SUBSCRIBE]: method((ctx, topic, wish) =>
        this.#guestOf(ctx).subscribe(toTopicName(topic), Object(wish), settings.limits.streams),
      ),
      [UNSUBSCRIBE]: method((ctx, id) => this.#guestOf(ctx).unsubscribe(id)),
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
        (seat) => reception.ended.then(seat.leave),
        (error) => reception.end(error),
      )
    return reception
  }

  linked(connection: Connection): void {
    this.#guests.get(connection)?.present(true)
  }

  suspended(connection: Connection): void {
    this.#guests.get(connection)?.present(false)
  }

  ended(connection: Connection): void {
    this.#guests.get(connection)?.end()
    this.#guests.delete(connection)
  }

  heldFor(connection: Connection): number {
    return this.#guests.get(connection)?.heldBytes ?? 0
  }

  async recheck(connection: Connection): Promise<void> {
    await this.#guests.get(connection)?.recheck()
  }

  /** What was published before the listener closes still goes out. */
  flush(): void {
    for (const room of this.hub.rooms.values()) room.flush()
  }

  close(): void {
    for (const reception of this.#own) reception.end()
    this.hub.close()
  }

  #guestOf(ctx: Context): TopicGuest {
    const connection = CallContext.connectionOf(ctx)
    const known = this.#guests.get(connection)
    if (known) return known
    if (!(connection instanceof NativeConnection)) throw refusal('methodNotFound', 'Older kites have no topics')
    if (connection.state === 'ended') throw closedHere()
    const guest = new TopicGuest(connection, this, this.#limiter.accountOf(connection))
    this.#guests.set(connection, guest)
    return guest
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
