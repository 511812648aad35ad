// Everything at once, for ten minutes: a cluster with keys, whose second router is killed or drained again and again, and
// kites that are plain, sealed, upgraded to WebRTC, on a slow link or of the released version. All renew their tokens.
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { generateKeys } from 'kitemesh'
import { quantile } from './load.js'
import { startNats } from './nats-server.js'
import { Child } from './process.js'
import { megabytes, progress, table, whole } from './report.js'
import { shaper } from './shaper.js'
import type { SoakCommands } from './soak-role.js'
import { isFaulty } from './topic-check.js'

const REPLACE_EVERY = 20_000
/** Growth of a heap from the second fifth of the run to the last. */
const MAX_GROWTH = 2e6

const { values } = parseArgs({ options: { minutes: { type: 'string', default: '10' } } })
const rounds = Math.max(Math.round((Number(values.minutes) * 60_000) / REPLACE_EVERY), 5)
const start = (name: string): Child<SoakCommands> => new Child(new URL('soak-role.js', import.meta.url), name)

const [nats, { privateKey }] = await Promise.all([startNats(), generateKeys()])
const [lasting, worker, caller] = [start('lasting router'), start('worker'), start('caller')]
let passing = start('passing router')
const key = String(privateKey)
const url = [await passing.ask('router', 0, nats.url, key), await lasting.ask('router', 0, nats.url, key)]
// 1 Mbit/s, and a round trip of 100 ms.
const slow = await Promise.all(url.map((each) => shaper(each, { roundTrip: 100, rate: 125_000 })))
await worker.ask('worker', url, key)
await caller.ask(
  'caller',
  url,
  slow.map((each) => each.url),
  key,
)

const watched = { 'lasting router': lasting, worker, caller }
const heaps = Object.values(watched).map((): number[] => [])
const bar = progress(rounds)
for (let round = 0; round < rounds; round++) {
  const over = pause(REPLACE_EVERY)
  bar.step('soaking')
  if (round % 3 === 2) await passing.ask('drain')
  await passing.end('SIGKILL')
  passing = start('passing router')
  await passing.ask('router', url[0] as string, nats.url, key)
  await pause(REPLACE_EVERY / 2)
  // Their kites have all moved to the lasting router. A cut sends them to their next address.
  await lasting.ask('cut')
  await pause(REPLACE_EVERY / 4)
  await Promise.all(Object.values(watched).map(async (child, at) => heaps[at]?.push(await child.ask('heap'))))
  await over
}
bar.clear()

const { outcomes, topic, direct } = await caller.ask('stop')
const { ranTwice } = await worker.ask('stop')
// A caller that left while its router was dead is waited for, for `resumeWithin`.
await pause(21_000)
const held = (await caller.ask('held')) + (await worker.ask('held'))
const faults: string[] = []
const callRows = Object.entries(outcomes).map(([name, { made, succeeded, wrong, failed }]) => {
  const settled = succeeded + wrong + Object.values(failed).reduce((sum, count) => sum + count, 0)
  if (settled !== made || wrong || !succeeded) faults.push(name)
  return [name, whole(made), whole(settled), String(wrong), JSON.stringify(failed)]
})
console.log(table([['calls', 'made', 'settled', 'wrong', 'failed'], ...callRows]))
console.log(
  `\n${rounds} routers replaced. ${ranTwice} calls ran twice, and ${held} are left. ${whole(direct)} went over WebRTC.`,
)
console.log(`${whole(topic.heard)} messages, ${topic.doubled} doubled, ${topic.holes} losses and ${topic.gaps} gaps.\n`)
if (ranTwice || held) faults.push('calls')
if (isFaulty(topic, true)) faults.push('the topic')
if (process.env.KITEMESH_ISOLATED && !direct) faults.push('WebRTC')
await Promise.all([caller, worker, passing, lasting].map((child) => child.end()))
for (const each of slow) each.close()
process.kill(nats.pid)

const fifth = (samples: number[], n: number): number =>
  quantile(samples.slice(((n - 1) * rounds) / 5, (n * rounds) / 5), 0.5)
const rows = Object.keys(watched).map((name, at) => {
  const samples = heaps[at] as number[]
  if (fifth(samples, 5) - fifth(samples, 2) > MAX_GROWTH) faults.push(`the heap of the ${name}`)
  return [name, ...[1, 2, 3, 4, 5].map((n) => megabytes(fifth(samples, n)))]
})
console.log(table([['heap, by fifth of the run', '1', '2', '3', '4', '5'], ...rows]))
if (faults.length) throw new Error(`The soak failed: ${faults.join(', ')}`)
