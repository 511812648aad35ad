// Starts a router, and has clients go to and past its limits while an honest pair keeps calling.
// --only <regex> picks loads. --brief shrinks the counts and times that no limit sets, for a smoke run.
// --release loads the latest release's router, for comparison.

import { parseArgs } from 'node:util'
import { loadRelease } from '../release.js'
import { machine, table, whole } from '../report.js'
import { LOADS } from './loads/all.js'
import type { Expected } from './refusals.js'
import { type Burden, HEAP_MB, MAY_STAY, Rig } from './rig.js'
import { expectedOfAll } from './together.js'
import { HEAD, judge, notes, row } from './verdict.js'

const { values } = parseArgs({
  options: { only: { type: 'string' }, brief: { type: 'boolean' }, release: { type: 'boolean' } },
})
const { only = '', brief = false, release = false } = values
const wanted = ({ name }: { name: string }): boolean => new RegExp(only, 'i').test(name)
const SIZE = brief ? 0.1 : 1

/** Milliseconds that a load lasts at least, and that each of its steps lasts at most. */
const DURATION = 2000 * SIZE
const DEADLINE = 12_000
/** The part of each load that runs beside all the others, and for how long. At full size they would run out of sockets. */
const TOGETHER = { share: 0.5 * SIZE, duration: 30_000 * SIZE }
const HEAVY_USER = { name: 'an honest heavy user, alone', inFlight: 256, duration: 5000 * SIZE }

interface Trial extends Expected {
  name: string
  lingers?: number
  burden: Burden
}

const alone = LOADS.map(
  (load): Trial => ({
    ...load,
    async burden(strangers, target, allowed) {
      const scale = { allowed, share: SIZE, duration: DURATION }
      await strangers.ask('prepare', load.name, scale)
      return () => strangers.ask('one', load.name, target, scale, DEADLINE * (load.steps ?? 1))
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

const trials = [...alone, together].filter(wanted)
const total = trials.length + Number(wanted(HEAVY_USER))
if (!total) {
  const names = [HEAVY_USER, ...alone, together].map(({ name }) => name)
  throw new Error(`No load matches ${only}. The loads:\n${names.join('\n')}`)
}
// Built here, outside the router's small heap.
if (release) await loadRelease()

console.log(`${release ? "The release's" : 'A'} router with a heap of ${HEAP_MB} MB, on ${machine()}`)
console.log(brief ? 'A brief run: its figures are not those of the benchmark\n' : '')

const rows = [HEAD]
const missed: string[] = []

function report(name: string, misses: string[], remarks: string[]): void {
  console.log(`${misses.length ? 'MISSED' : 'met   '} ${name}`)
  for (const line of [...misses, ...remarks.map((remark) => `(${remark})`)]) console.log(`         ${line}`)
  if (misses.length) missed.push(name)
}

if (wanted(HEAVY_USER)) {
  const { name, inFlight, duration } = HEAVY_USER
  const own = new Rig(release)
  const rate = await own.heavyUser(inFlight, duration).catch((error: Error) => error)
  await own.end()
  if (rate instanceof Error) report(name, [rate.message], [])
  else
    report(name, [], [`${whole(rate.perSecond)} relayed calls/s with ${inFlight} in flight, p99 ${whole(rate.p99)} ms`])
}

let rig: Rig | undefined
for (const trial of trials) {
  rig ??= new Rig(release)
  const outcome = await rig.measure(trial.burden, trial.lingers).catch((error: Error) => error)
  const failed = outcome instanceof Error
  rows.push([trial.name, ...(failed ? [] : row(trial, outcome))])
  if (failed) report(trial.name, [outcome.message], [])
  else report(trial.name, judge(trial, outcome), notes(trial, outcome))
  // What one load did to a router must not be blamed on the next.
  if (failed || trial.lingers || outcome.stayed > MAY_STAY || outcome.honest.failures.length) {
    await rig.end()
    rig = undefined
  }
}
await rig?.end()

if (trials.length) console.log(`\n${table(rows)}\n`)
console.log(
  missed.length ? `${missed.length} of ${total} loads missed:\n${missed.join('\n')}` : 'Every load met its targets',
)
process.exitCode = missed.length ? 1 : 0
