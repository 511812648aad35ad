import type { Connection } from '../connection/connection.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { method } from '../kite/method.js'
import type { ConnectionLimiter } from '../limits/connection-limiter.js'
import type { Extension, ListenerParts } from '../listener/extension.js'
import type { ServerPlatform } from '../listener/options.js'
import type { ListenerStats } from '../listener/stats.js'
import { collect } from '../methods/collect.js'
import { MemoryStore } from '../stores/memory.js'
import type { TopicStore } from '../stores/store.js'
import { noop } from '../util/time.js'
import { closedHere, refusal } from '../wire/error.js'
import { TopicAccess, type TopicOptions, toHistory } from './access.js'
import { HISTORY, PRESENCE, PUBLISH, SUBSCRIBE, UNSUBSCRIBE } from './batch.js'
import { ConnectionTopics } from './connection-topics.js'
import { Hub } from './hub.js'
import { OwnTopics } from './own-topics.js'

type Dependencies = Pick<
  ListenerParts,
  'settings' | 'methods' | 'accounts' | 'limiter' | 'rights' | 'tenants' | 'denials' | 'maxBufferedBytes'
>

/** The most topics that one answer lists, and that are looked at for it. */
const [MAX_LISTED, MAX_ASKED] = [200, 2000]

const STORE_METHODS = ['open', 'append', 'read', 'watch', 'clear', 'close'] as const

/** The store that the options name, if any. A cluster's must be one that its routers can share. */
function givenStore(options: boolean | TopicOptions, clustered: boolean): TopicStore | undefined {
  const store = typeof options === 'object' ? options.store : undefined
  if (store === undefined) return undefined
  if (typeof store?.id !== 'string' || STORE_METHODS.some((name) => typeof store[name] !== 'function'))
    throw new TypeError('topics.store must be a TopicStore, such as sqliteStore(path) of kitemesh/sqlite')
  if (clustered && !store.shared)
    throw new TypeError('The routers of a cluster cannot share this topics.store. Leave it out, and they use JetStream')
  return store
}

/** A listener's topics: for the kites that dial it, for HTTP callers, and for its own program. */
export class Topics implements Extension {
  readonly hub: Hub
  readonly access: TopicAccess
  readonly own: OwnTopics
  readonly storeId: string
  readonly #limiter: ConnectionLimiter
  readonly #byConnection = new Map<Connection, ConnectionTopics>()

  /** `clusterStore` is the default in a cluster. */
  constructor(
    parts: Dependencies,
    options: boolean | TopicOptions,
    sha256: ServerPlatform['sha256'],
    clusterStore?: TopicStore,
  ) {
    const { settings, methods, accounts, limiter, maxBufferedBytes } = parts
    const account = accounts.unnamed()
    const memory = new MemoryStore(maxBufferedBytes / 4)
    this.access = new TopicAccess(options, parts)
    const store = givenStore(options, !!clusterStore) ?? clusterStore ?? memory
    store.open({ history: toHistory(options), log: settings.log })
    const hub = new Hub({
      store,
      sha256,
      later: (task) => account.turns.later(task),
      grew: (more) => accounts.memory.grew(more),
    })
    this.hub = hub
    this.own = new OwnTopics(hub, this.access.namespace, settings, account, accounts.memory)
    this.storeId = store.id
    this.#limiter = limiter
    accounts.memory.add({
      account,
      get heldBytes() {
        return hub.heldBytes + memory.heldBytes
      },
      evict() {
        hub.shrink()
        memory.shrink(memory.heldBytes / 2)
      },
    })
    const calls = {
      [PUBLISH]: method((ctx, topic, bytes, id) => this.#topicsOf(ctx).publish(topic, bytes, id)),
      [SUBSCRIBE]: method((ctx, topic, request) =>
        this.#topicsOf(ctx).subscribe(topic, Object(request), settings.limits.streams),
      ),
      [UNSUBSCRIBE]: method((ctx, id) => this.#topicsOf(ctx).unsubscribe(id)),
      [PRESENCE]: method((ctx, id, presence) => this.#topicsOf(ctx).setPresence(id, presence)),
      [HISTORY]: method((ctx, topic, query) => this.#topicsOf(ctx).history(topic, Object(query))),
      'kite.topics': method((ctx) => this.#list(CallContext.connectionOf(ctx))),
    }
    methods.addHidden(collect(calls, 'plain'))
  }

  stats(): Pick<ListenerStats, 'topics' | 'subscriptions' | 'published'> {
    const { rooms, names, published } = this.hub
    return {
      topics: names.size,
      subscriptions: [...rooms.values()].reduce((sum, { size }) => sum + size, 0),
      published,
    }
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

  /** What was stored before the listener closes still goes out. */
  flush(): void {
    for (const room of this.hub.rooms.values()) room.flush()
  }

  close(): Promise<void> {
    this.own.close()
    return this.hub.close()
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
    const [{ names, rooms, presence }, { namespace }] = [this.hub, this.access]
    const listed: object[] = []
    let asked = 0
    for (const key of names) {
      const ref = namespace.fromKey(key, asker.identity)
      if (!ref) continue
      if (listed.length >= MAX_LISTED || ++asked > MAX_ASKED || asker.state === 'ended') break
      const topic = namespace.resolve(ref, asker.identity)
      const whose = typeof ref === 'string' ? {} : { tenant: topic.tenant }
      await Promise.resolve(asker.turns?.next())
        .then(() => this.access.check('subscribe', topic, asker, true))
        .then(
          () =>
            listed.push({
              name: topic.name,
              ...whose,
              subscribers: rooms.get(key)?.size ?? 0,
              members: presence.count(key),
            }),
          noop,
        )
    }
    return listed
  }
}
