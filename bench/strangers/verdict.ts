import { megabytes, whole } from '../report.js'
import { type Expected, surprises, unnamedRefusals } from './refusals.js'
import { MAY_STAY, type Measured } from './rig.js'
import { refusalsIn, sum } from './tally.js'

/** What was missed. A router that died gives no measurements, and times are reported but not judged. */
export function judge(expected: Expected, { seen, honest, stayed }: Measured): string[] {
  const failed = (failures: string[], what: string): string[] =>
    failures.length ? [`${failures.length} ${what}: ${failures[0]}`] : []
  return [
    ...failed(honest.failures, 'honest calls failed'),
    ...failed(honest.newcomerFailures, "newcomers from the strangers' address did not get in"),
    ...failed(honest.elsewhereFailures, 'newcomers from another address did not get in'),
    ...unnamedRefusals(expected, seen),
    ...(stayed > MAY_STAY ? [`${megabytes(stayed)} did not come back`] : []),
  ]
}

/** What is worth a look, and is no miss. A client's answer may wait behind its own earlier work. */
export const notes = (expected: Expected, { seen, counted }: Measured): string[] => [
  ...(seen.timedOut ? ['the strangers still waited when their time was up'] : []),
  ...surprises(expected, seen, counted),
]

export const HEAD = [
  'Load',
  'calls',
  'failed',
  'p99 ms',
  'max ms',
  'newcomer ms',
  'from elsewhere',
  'peak heap',
  'peak buffers',
  'peak RSS',
  'heap after',
  'buffers after',
  'refusals',
  'slowest ms',
  'named',
  'counted',
]

export function row(expected: Expected, measured: Measured): string[] {
  const { seen, honest, counted, peakHeap, peakBuffers, peakRss, after } = measured
  const counters = Object.entries(counted)
  return [
    ...[honest.calls, honest.failures.length, honest.p99, honest.max, honest.newcomer, honest.elsewhere].map(whole),
    ...[peakHeap, peakBuffers, peakRss, after.heap, after.buffers].map(megabytes),
    ...[refusalsIn(seen), seen.slowestRefusal].map(whole),
    unnamedRefusals(expected, seen).length ? 'NO' : sum(seen.named) ? 'yes' : '-',
    counters.map(([limit, count]) => `${limit} +${whole(count)}`).join(', ') || '-',
  ]
}
