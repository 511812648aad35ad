import type { PeerOptions } from '../discovery/balancer.js'
import type { Offer } from '../methods/collect.js'
import type { Emitter } from '../report/emitter.js'
import type { KiteInfo } from '../wire/description.js'
import type { Query } from '../wire/registry.js'
import type { Connection, KiteEvents, KiteState, Middleware, Peer } from './api.js'
import type { KontrolParts } from './kontrol.js'
import type { CloseOptions } from './options.js'
import type { Stats } from './stats.js'
import type { Callee, Teller } from './tell.js'
import type { Topic } from './topic-types.js'

/** What a `Kite` stands for: an endpoint in this process, or the other end of one connection. */
export interface Side {
  readonly info: Readonly<KiteInfo>
  readonly state: KiteState
  /** Who makes the calls, and where they go. */
  readonly teller: Teller
  readonly callee: Callee
  readonly connections: Connection[]
  /** Starts it, and has its events emitted there. */
  start(events: Emitter<KiteEvents>): void
  canCall(method: string): boolean
  offer(offers: Offer[]): void
  use(middleware: Middleware): void
  peer<Methods>(target: string | Query, options: PeerOptions): Peer<Methods>
  topic(name: string): Topic
  kontrolParts(): KontrolParts
  connect(): void
  ready(): Promise<void>
  disconnect(): Promise<void>
  close(options: CloseOptions): Promise<void>
  stats(): Stats
}
