import { megabytes, whole } from '../report.js'
import { type Expected, judgeRefusals, misnamed } from './judge-refusals.js'
import { MAY_STAY, type Measured } from './rig.js'
import { refusalsIn, sum } from './tally.js'

/** In milliseconds. */
export const TARGETS = { p99: 250, newcomer: 2000, refusal: 1000 }

export function judge(expected: Expected, { seen, honest, counted, stayed }: Measured): string[] {
  const { failures, newcomerFailures, p99, newcomer, elsewhere } = honest
  const checks: [boolean, string][] = [
    [!failures.length, `${failures.length} honest calls failed: ${failures[0]}`],
    [p99 < TARGETS.p99, `the honest p99 was ${whole(p99)} ms`],
    [!newcomerFailures.length, `${newcomerFailures.length} newcomers did not get in: ${newcomerFailures[0]}`],
    [newcomer < TARGETS.newcomer, `a newcomer from the strangers' address waited ${whole(newcomer)} ms`],
    [elsewhere < TARGETS.newcomer, `a newcomer from another address waited ${whole(elsewhere)} ms`],
    [stayed <= MAY_STAY, `${megabytes(stayed)} did not come back`],
    [seen.slowestRefusal < TARGETS.refusal, `a refusal took ${whole(seen.slowestRefusal)} ms`],
  ]
  return [...checks.filter(([met]) => !met).map(([, miss]) => miss), ...judgeRefusals(expected, seen, counted)]
}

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
  const counters = Object.entries({ ...counted.limits, ...(seen.turnedAway && { 'turned away': counted.turnedAway }) })
  return [
    ...[honest.calls, honest.failures.length, honest.p99, honest.max, honest.newcomer, honest.elsewhere].map(whole),
    ...[peakHeap, peakBuffers, peakRss, after.heap, after.buffers].map(megabytes),
    ...[refusalsIn(seen), seen.slowestRefusal].map(whole),
    misnamed(expected, seen).length ? 'NO' : sum(seen.named) ? 'yes' : '-',
    counters.map(([limit, count]) => `${limit} +${whole(count)}`).join(', ') || '-',
  ]
}
