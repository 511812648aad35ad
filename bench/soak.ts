// Kites join and leave, stream and cancel, while their router is killed again and again. It fails if anything is left.
// A second pair of kites does the same on a router that is never killed, to show that router's memory.
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { quantile } from './load.js'
import { Child } from './process.js'
import { megabytes, progress, table, whole } from './report.js'
import type { SoakCommands } from './soak-role.js'

const KILL_EVERY = 10_000
/** Growth of a heap from the second fifth of the run to the last. */
const MAX_GROWTH = 2e6

const { values } = parseArgs({ options: { minutes: { type: 'string', default: '10' } } })
const rounds = Math.max(Math.round((Number(values.minutes) * 60_000) / KILL_EVERY), 5)
const start = (name: string): Child<SoakCommands> => new Child(new URL('soak-role.js', import.meta.url), name)

async function mesh() {
  const [router, worker, caller] = [start('router'), start('worker'), start('caller')]
  const url = await router.ask('router', 0)
  await worker.ask('worker', [url])
  await caller.ask('caller', [url])
  return { router, worker, caller, port: Number(new URL(url).port) }
}

const [stormy, calm] = [await mesh(), await mesh()]
const watched = {
  'worker, router killed': stormy.worker,
  'caller, router killed': stormy.caller,
  'lasting router': calm.router,
}
const heaps = Object.values(watched).map((): number[] => [])
const bar = progress(rounds)
for (let round = 0; round < rounds; round++) {
  const over = pause(KILL_EVERY)
  bar.step('soaking')
  await stormy.router.end('SIGKILL')
  stormy.router = start('router')
  await stormy.router.ask('router', stormy.port)
  await pause(KILL_EVERY * 0.7)
  await Promise.all(Object.values(watched).map(async (child, at) => heaps[at]?.push(await child.ask('heap'))))
  await over
}
bar.clear()

const faults: string[] = []
for (const [name, { router, worker, caller }] of Object.entries({
  [`${rounds} killed routers`]: stormy,
  'a lasting router': calm,
})) {
  const { made, succeeded, wrong, failed } = await caller.ask('stop')
  const { ranTwice } = await worker.ask('stop')
  // A caller that left while its router was dead is waited for, for `resumeWithin`.
  await pause(6000)
  const held = (await caller.ask('held')) + (await worker.ask('held'))
  const settled = succeeded + wrong + Object.values(failed).reduce((sum, count) => sum + count, 0)
  console.log(
    `With ${name}: ${whole(made)} calls, ${whole(settled)} settled, ${wrong} wrong, ${ranTwice} ran twice, ${held} left; failed: ${JSON.stringify(failed)}`,
  )
  if (settled !== made || wrong || ranTwice || held) faults.push(name)
  await Promise.all([caller, worker, router].map((child) => child.end()))
}

const fifth = (samples: number[], n: number): number =>
  quantile(samples.slice(((n - 1) * rounds) / 5, (n * rounds) / 5), 0.5)
const rows = Object.keys(watched).map((name, at) => {
  const samples = heaps[at] as number[]
  if (fifth(samples, 5) - fifth(samples, 2) > MAX_GROWTH) faults.push(name)
  return [name, ...[1, 2, 3, 4, 5].map((n) => megabytes(fifth(samples, n)))]
})
console.log(table([['heap, by fifth of the run', '1', '2', '3', '4', '5'], ...rows]))
if (faults.length) throw new Error(`The soak failed: ${faults.join(', ')}`)
