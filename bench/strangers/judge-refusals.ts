import type { Counters } from './metrics.js'
import type { Load } from './run.js'
import { refusalsIn, type Seen, sum } from './tally.js'

export type Expected = Pick<Load, 'limits' | 'errors' | 'passes'>

/** Refusals that did not name a limit which the load runs into. */
export const misnamed = ({ limits, errors = [] }: Expected, { named, unnamed }: Seen): string[] => [
  ...Object.entries(named)
    .filter(([limit]) => !limits.includes(limit))
    .map(([limit, count]) => `${count} refusals named ${limit}, which this load should not meet`),
  ...Object.entries(unnamed)
    .filter(([type]) => !errors.includes(type))
    .map(([type, count]) => `${count} refusals named no limit: ${type}`),
]

/** The counters may have risen by more, as a client that is dropped does not hear all that it was refused. */
function uncounted({ limits }: Expected, seen: Seen, counted: Counters): string[] {
  const misses = Object.entries(seen.named)
    .filter(([limit, count]) => (counted.limits[limit] ?? 0) < count)
    .map(([limit, count]) => `${count} refusals named ${limit}, and its counter rose by ${counted.limits[limit] ?? 0}`)
  const spare = sum(
    Object.fromEntries(
      limits.map((limit) => [limit, Math.max((counted.limits[limit] ?? 0) - (seen.named[limit] ?? 0), 0)]),
    ),
  )
  if (spare < seen.wordless) misses.push(`${seen.wordless} sockets were closed, and the counters account for ${spare}`)
  if (counted.turnedAway < seen.turnedAway)
    misses.push(`${seen.turnedAway} were turned away, and refusals_total rose by ${counted.turnedAway}`)
  return misses
}

/** All that is amiss in what a load's clients saw, apart from time. */
export const judgeRefusals = (expected: Expected, seen: Seen, counted: Counters): string[] => [
  ...Object.entries(seen.wrong).map(([what, count]) => (count > 1 ? `${what} (${count} times)` : what)),
  ...(expected.passes && !refusalsIn(seen) ? ['nothing was refused'] : []),
  ...(!expected.passes && !seen.served && !refusalsIn(seen) ? ['nothing was answered'] : []),
  ...misnamed(expected, seen),
  ...uncounted(expected, seen, counted),
]
