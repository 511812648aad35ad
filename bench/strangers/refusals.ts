import type { Counters } from './metrics.js'
import type { Load } from './run.js'
import { refusalsIn, type Seen, sum } from './tally.js'

export type Expected = Pick<Load, 'limits' | 'errors' | 'passes'>

/** Refusals that named no limit, other than the errors that the load asks for. */
export const unnamedRefusals = ({ errors = [] }: Expected, { unnamed }: Seen): string[] =>
  Object.entries(unnamed)
    .filter(([type]) => !errors.includes(type))
    .map(([type, count]) => `${count} refusals named no limit: ${type}`)

/** The counters may have risen by more, as a client that is dropped does not hear all that it was refused. */
function uncounted(limits: string[], { named, wordless }: Seen, counted: Counters): string[] {
  const found = Object.entries(named)
    .filter(([limit, count]) => (counted[limit] ?? 0) < count)
    .map(([limit, count]) => `${count} refusals named ${limit}, and its counter rose by ${counted[limit] ?? 0}`)
  const spare = sum(
    Object.fromEntries(limits.map((limit) => [limit, Math.max((counted[limit] ?? 0) - (named[limit] ?? 0), 0)])),
  )
  if (spare < wordless) found.push(`${wordless} sockets were closed, and the counters account for ${spare}`)
  return found
}

/** Where the router did not serve, refuse or count as its limits say. The tests fail on these, and the benchmark prints them. */
export const surprises = ({ limits, passes }: Expected, seen: Seen, counted: Counters): string[] => [
  ...Object.entries(seen.wrong).map(([what, count]) => (count > 1 ? `${what} (${count} times)` : what)),
  ...(passes && !refusalsIn(seen) ? ['nothing was refused'] : []),
  ...(!passes && !seen.served && !refusalsIn(seen) ? ['nothing was answered'] : []),
  ...Object.entries(seen.named)
    .filter(([limit]) => !limits.includes(limit))
    .map(([limit, count]) => `${count} refusals named ${limit}, which this load should not meet`),
  ...uncounted(limits, seen, counted),
]
