import type { Connection } from '../connection/connection.js'
import { noUsage, type Usage } from '../connection/usage.js'
import type { MethodStats } from '../methods/activity.js'

/** What a kite or listener holds right now, and what it has done. */
export interface Stats extends Usage {
  /** Live sessions, that with a router among them. */
  connections: number
  /** How often a session has carried on over a new link after losing one. */
  resumptions: number
  /** Each method that has been called. */
  methods: Record<string, MethodStats>
}

export function totalUsage(connections: Iterable<Connection>): Usage & { connections: number } {
  const total = { connections: 0, ...noUsage() }
  for (const connection of connections) {
    total.connections++
    for (const [key, count] of Object.entries(connection.usage())) total[key as keyof Usage] += count
  }
  return total
}
