import type { OwnTopic, TopicOwner } from '../kite/topic-types.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import { KontrolServer, type KontrolStats, kontrolPartsOf } from '../kontrol/server.js'
import { coreOf } from '../listener/listener.js'
import type { ServerPlatform } from '../listener/options.js'
import type { TopicStore } from '../stores/store.js'
import { Topics } from '../topics/listener-topics.js'
import type { Identity } from '../wire/description.js'
import type { Untyped } from '../wire/untyped.js'
import type { RouterOptions } from './options.js'
import { Relay, ROUTER_BATCHING } from './relay.js'

/** What a router holds right now, and what it has relayed. */
export interface RouterStats extends KontrolStats {
  /** Open circuits through this router. */
  circuits: number
  /** Routers in the mesh, this one among them. 0 while NATS is away. */
  routers: number
  /** Bytes of circuit frames passed on since it started. */
  relayedBytes: number
}

/** @internal What a router offers its extensions. */
export interface RouterParts extends KontrolServerParts {
  readonly relay: Relay
  readonly topics: Topics
}

const parts = new WeakMap<object, RouterParts>()

/** @internal */
export const routerPartsOf = (router: object): RouterParts => parts.get(router) as RouterParts

/** Relays calls between the kites that dial it, and has kontrol built in. */
export class Router<Id = Identity> extends KontrolServer<Id> {
  /** @internal `clusterStore` keeps the topics of a cluster, unless the options name a store. */
  constructor(options: RouterOptions, platform: ServerPlatform, clusterStore?: TopicStore) {
    super(options, platform, { name: 'router', clustered: !!options.cluster, batching: ROUTER_BATCHING })
    const kontrol = kontrolPartsOf(this)
    const relay = new Relay(kontrol)
    const topics = new Topics(kontrol, options.topics ?? !kontrol.guard, platform.sha256, clusterStore)
    parts.set(this, { ...kontrol, relay, topics })
    coreOf(this).extend(topics)
    // Before the registrar, so that a kite has its port by the time anyone hears of it.
    coreOf(this).extend(relay, 'first')
  }

  /** One of its topics, for its own program, which needs no rights. */
  topic<Value = Untyped, Presence = Untyped>(name: string, options?: TopicOwner): OwnTopic<Value, Presence> {
    return routerPartsOf(this).topics.own.topic(name, options)
  }

  /** What it holds right now, and what it has relayed. */
  override stats(): RouterStats {
    const stats = super.stats()
    const { relay, registry } = routerPartsOf(this)
    return {
      ...stats,
      circuits: relay.circuits,
      routers: registry.replicas?.size ?? 1,
      relayedBytes: relay.relayedBytes,
      refusals: stats.refusals + relay.refusals,
      bufferedBytes: stats.bufferedBytes + relay.bufferedBytes,
    }
  }
}
