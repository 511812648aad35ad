import { KontrolServer, type KontrolStats } from '../kontrol/server.js'
import type { ServerPlatform } from '../server/listener.js'
import type { RouterOptions } from './options.js'
import { Relay, ROUTER_PACING } from './relay.js'

/** What a router holds right now, and what it has relayed. */
export interface RouterStats extends KontrolStats {
  /** Open circuits through this router. */
  circuits: number
  /** Routers in the mesh, this one among them. 0 while NATS is away. */
  routers: number
  /** Bytes of circuit frames passed on since it started. */
  relayedBytes: number
}

/** Relays calls between the kites that dial it, and has kontrol built in. */
export class Router extends KontrolServer {
  /** @internal */
  readonly relay: Relay

  /** @internal */
  constructor(options: RouterOptions, platform: ServerPlatform) {
    super(options, platform, 'router')
    this.relay = new Relay(this.host, this.books)
    this.role = { name: 'router', clustered: !!options.cluster, pacing: ROUTER_PACING }
    // Before the registry, so that a kite has its port by the time anyone hears of it.
    this.observers.unshift(this.relay)
  }

  /** What it holds right now, and what it has relayed. */
  override stats(): RouterStats {
    const stats = super.stats()
    const { relay } = this
    return {
      ...stats,
      circuits: relay.crossings.size,
      routers: this.clusterSize?.() ?? 1,
      relayedBytes: relay.relayedBytes,
      refusals: stats.refusals + relay.refusals,
      bufferedBytes: stats.bufferedBytes + relay.bufferedBytes,
    }
  }

  /** @internal */
  override otherWork(): number {
    return this.relay.crossings.size
  }
}
