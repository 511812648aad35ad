// Starts a router, and has clients go to and past its limits while an honest pair keeps calling.
// --only <regex> picks loads. --release loads the latest release's router, for comparison.

import { parseArgs } from 'node:util'
import { loadRelease } from '../release.js'
import { machine, table } from '../report.js'
import type { Expected } from './judge-refusals.js'
import { LOADS } from './loads/all.js'
import { type Burden, HEAP_MB, MAY_STAY, Rig } from './rig.js'
import { expectedOfAll } from './together.js'
import { HEAD, judge, row, TARGETS } from './verdict.js'

/** Milliseconds that a load lasts at least, and at most. */
const DURATION = 2000
const DEADLINE = 12_000
/** The part of each load that runs beside all the others, and for how long. In the first 10 s most are still getting in. */
const TOGETHER = { share: 0.1, duration: 30_000 }

interface Trial extends Expected {
  name: string
  lingers?: number
  burden: Burden
}

const alone = LOADS.map(
  (load): Trial => ({
    ...load,
    async burden(strangers, target, allowed) {
      const scale = { allowed, share: 1, duration: DURATION }
      await strangers.ask('prepare', load.name, scale)
      return () => strangers.ask('one', load.name, target, scale, DEADLINE + (load.waits?.(scale) ?? 0))
    },
  }),
)

const together: Trial = {
  ...expectedOfAll(LOADS),
  name: 'all together',
  lingers: Math.max(...LOADS.map(({ lingers = 0 }) => lingers)),
  async burden(strangers, target, allowed) {
    const scale = { allowed, ...TOGETHER }
    await strangers.ask('prepare', undefined, scale)
    return () => strangers.ask('all', target, scale, TOGETHER.duration)
  },
}

const { values } = parseArgs({ options: { only: { type: 'string' }, release: { type: 'boolean' } } })
const { only = '', release = false } = values
const trials = [...alone, together].filter(({ name }) => new RegExp(only, 'i').test(name))
if (!trials.length) throw new Error(`No load matches ${only}. The loads:\n${alone.map(({ name }) => name).join('\n')}`)
// Built here, outside the router's small heap.
if (release) await loadRelease()

console.log(`${release ? "The release's" : 'A'} router with a heap of ${HEAP_MB} MB, on ${machine()}`)
console.log(
  `Targets: p99 under ${TARGETS.p99} ms, newcomers within ${TARGETS.newcomer}, refusals within ${TARGETS.refusal}\n`,
)

const rows = [HEAD]
const missed: string[] = []
let rig: Rig | undefined
for (const trial of trials) {
  rig ??= new Rig(release)
  const outcome = await rig.measure(trial.burden, trial.lingers).catch((error: Error) => error)
  const failed = outcome instanceof Error
  const misses = failed ? [outcome.message] : judge(trial, outcome)
  rows.push([trial.name, ...(failed ? [] : row(trial, outcome))])
  console.log(
    `${misses.length ? 'MISSED' : 'met   '} ${trial.name}${misses.map((miss) => `\n         ${miss}`).join('')}`,
  )
  if (misses.length) missed.push(trial.name)
  // What one load did to a router must not be laid at the door of the next.
  if (failed || trial.lingers || outcome.stayed > MAY_STAY || outcome.honest.failures.length) {
    await rig.end()
    rig = undefined
  }
}
await rig?.end()

console.log(`\n${table(rows)}\n`)
console.log(
  missed.length
    ? `${missed.length} of ${trials.length} loads missed:\n${missed.join('\n')}`
    : 'Every load met its targets',
)
process.exitCode = missed.length ? 1 : 0
