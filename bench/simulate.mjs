// Runs the simulation of the whole mesh on many seeds, in a process for each core or `--lanes`, or replays one with its log.
import { fork } from 'node:child_process'
import { once } from 'node:events'
import { availableParallelism } from 'node:os'
import { parseArgs } from 'node:util'
import { FAULTS } from '../test/simulation/faults.js'
import { simulate } from '../test/simulation/simulate.js'

const text = { type: 'string' }
const { values } = parseArgs({
  options: { seeds: text, from: text, replay: text, faults: text, lane: text, lanes: text },
})
const faults = Object.keys(FAULTS).filter((name) => new RegExp(values.faults ?? '').test(name))
const [from, seeds] = [Number(values.from ?? 1), Number(values.seeds ?? 20_000)]
const lanes = Number(values.lanes ?? availableParallelism())

async function runLane(lane) {
  const counts = { calls: 0, held: 0, troubled: 0 }
  const failures = []
  for (let seed = from + lane; seed < from + seeds; seed += lanes) {
    const problems = await simulate(seed, { faults, counts })
    if (problems.length) failures.push({ seed, problems })
  }
  return { counts, failures }
}

async function runAll() {
  const started = performance.now()
  const ask = async (_, lane) =>
    (await once(fork(process.argv[1], [...process.argv.slice(2), '--lane', lane]), 'message'))[0]
  const results = await Promise.all(Array.from({ length: lanes }, ask))
  const sum = (key) => results.reduce((total, { counts }) => total + counts[key], 0).toLocaleString('en')
  const failures = results.flatMap((result) => result.failures).sort((a, b) => a.seed - b.seed)
  const kinds = {}
  for (const { problems } of failures)
    for (const kind of new Set(problems.map((problem) => problem.split(':')[0]))) kinds[kind] = (kinds[kind] ?? 0) + 1
  for (const { seed, problems } of failures.slice(0, 20)) console.log(`Seed ${seed}: ${problems[0].slice(0, 300)}`)
  console.log(
    `${seeds} seeds in ${Math.round((performance.now() - started) / 1000)} s. ${failures.length} failed`,
    kinds,
  )
  console.log(
    `${sum('calls')} calls. ${sum('held')} were not allowed to fail, and ${sum('troubled')} of those met a fault.`,
  )
  if (failures.length) console.log(`Replay one with: npm run bench:simulate -- --replay ${failures[0].seed}`)
  return failures.length
}

if (values.lane) process.send(await runLane(Number(values.lane)), () => process.disconnect())
else if (values.replay) {
  const problems = await simulate(Number(values.replay), { faults, trace: console.log })
  console.log(problems.join('\n') || 'Nothing went wrong')
  process.exitCode = Number(problems.length > 0)
} else process.exitCode = Number((await runAll()) > 0)
