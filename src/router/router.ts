import type { KontrolServerParts } from '../kontrol/parts.js'
import { KontrolServer, type KontrolStats, kontrolPartsOf } from '../kontrol/server.js'
import { coreOf } from '../server/listener.js'
import type { ServerPlatform } from '../server/options.js'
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
}

const relays = new WeakMap<object, Relay>()

/** @internal */
export const routerPartsOf = (router: Router): RouterParts => ({
  ...kontrolPartsOf(router),
  relay: relays.get(router) as Relay,
})

/** Relays calls between the kites that dial it, and has kontrol built in. */
export class Router extends KontrolServer {
  /** @internal */
  constructor(options: RouterOptions, platform: ServerPlatform) {
    super(options, platform, { name: 'router', clustered: !!options.cluster, batching: ROUTER_BATCHING })
    const relay = new Relay(kontrolPartsOf(this))
    relays.set(this, relay)
    // Before the registrar, so that a kite has its port by the time anyone hears of it.
    coreOf(this).extend(relay, 'first')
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
