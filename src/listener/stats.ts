import type { Stats } from '../kite/stats.js'

/** What a listener holds right now, and what it has turned away. */
export interface ListenerStats extends Stats {
  /** Sockets and links that have not logged in. */
  handshakes: number
  /** About how much memory it holds for others, as `maxBufferedBytes` counts it. */
  heldBytes: number
  /** Topics that have a subscriber here, or were published to here in the last two minutes. */
  topics: number
  /** Subscriptions to them. */
  subscriptions: number
  /** Messages that have been published here. */
  published: number
  /** How often each limit has refused something, by the name that its refusals give. */
  limitRefusals: Record<string, number>
  /** Refusals by a rule since it started, by the name of the rule. */
  denials: Record<string, number>
}
