// What the router tells the console's page.

import type { MethodStats } from '../methods/activity.js'
import type { Denial } from '../rights/denials.js'

/** The router's hidden methods. */
export const VIEWER = 'kite.viewer'
export const MAY_CALL = 'kite.mayCall'
export const ACTIVITY_OF = 'kite.activityOf'
export const OVERVIEW = 'kite.overview'

/** What the page asks before it connects, so that it makes no login that is sure to be denied. */
export interface LoginHint {
  guarded: boolean
  /** Whether the browser sends any. A page cannot see those that are HttpOnly. */
  cookies: boolean
}

/** Who has the console open. There is no `user` with authentication off. */
export interface Viewer {
  user: string | undefined
  tenant: string | undefined
  operator: boolean
  /** Whether they are shared among tenants, and so say whose topic they mean. */
  shared: boolean
}

export interface MethodActivity {
  name: string
  /** `BUCKETS` of them, oldest first. The last is still filling. */
  buckets: MethodStats[]
}

export interface CallerActivity {
  id: string
  name: string
  user: string
  tenant: string
  /** Since it connected. */
  calls: number
  /** Its latest call. */
  method: string
  msAgo: number
}

export interface Activity {
  methods: MethodActivity[]
  /** The latest first. */
  callers: CallerActivity[]
  /** How much of the last bucket's time has passed. */
  partMs: number
}

/** What one router has refused since it started. */
export interface Refused {
  /** Oldest first. */
  denials: Denial[]
  byRule: Record<string, number>
  limits: { name: string; count: number; msAgo: number }[]
}

export interface RouterReport {
  id: string
  name: string
  kites: number
  /** Undefined for the router that answers. */
  heardMsAgo: number | undefined
  /** Undefined if it did not say. */
  refused: Refused | undefined
}

export interface Overview {
  /** Undefined outside a cluster. */
  nats: 'connected' | 'degraded' | 'away' | undefined
  /** The one that answers is first. */
  routers: RouterReport[]
  /** The names of routers that fell silent without a goodbye. */
  missing: string[]
}
