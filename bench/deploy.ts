// Three routers on one NATS, behind TCP balancers. Each is drained and restarted in turn, then each is killed, and then each is
// frozen. Some workers' links are also dropped with no word to either end.

import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { balancer } from './balancer.js'
import type { DeployCommands } from './deploy-role.js'
import { startNats } from './nats-server.js'
import { Child } from './process.js'
import { machine, table, whole } from './report.js'

const { values } = parseArgs({ options: { pairs: { type: 'string', default: '100' } } })
const pairs = Number(values.pairs)
const tenth = Math.ceil(pairs / 10)

/**
 * In milliseconds: the least for which a step is watched, and the longest stall that it aims for. A silent fault is watched
 * until both ends have given up the link, and a call's default timeout has run out.
 */
const CLOSED = { watch: 3000, aim: 1000 }
const SILENT = { watch: 10_000, aim: 6000 }
/** A thawed router is watched for so long, as it comes back with stale sessions and listings. */
const THAWED = 2000

type Role = Child<DeployCommands>
const child = (label: string): Role => new Child(new URL('deploy-role.js', import.meta.url), label)

const nats = await startNats()
const routers = [0, 1, 2].map(() => child('router'))
const ports = await Promise.all(routers.map((router) => router.ask('route', nats.url, 0)))
// Workers have a balancer of their own, which thus knows their links.
const [forWorkers, forCallers] = await Promise.all([balancer(ports), balancer([...ports].reverse())])
const rows = [
  ['Step', 'Kites hit', 'Calls', 'First calls', 'Items', 'Messages', 'Failed', 'Longest stall, ms', 'Of a topic'],
]
const [failed, slow]: [string[], string[]] = [[], []]

// A stopped process would not notice that its parent has gone.
process.on('exit', () => {
  for (const router of routers) router.process.kill('SIGCONT')
})
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1))

/** `fault` resolves to the number of kites that it hit. What fails between two steps counts for the second. */
async function step(name: string, kites: Role, aim: number, fault: () => Promise<number>): Promise<void> {
  const before = await kites.ask('take')
  const hit = await fault()
  await kites.ask('settle')
  const { calls, firstCalls, items, messages, stall, topicStall, ...during } = await kites.ask('take')
  const failures = [...before.failures, ...during.failures]
  rows.push([name, ...[hit, calls, firstCalls, items, messages, failures.length, stall, topicStall].map(whole)])
  if (failures.length) console.log(`${name}: ${failures[0]}`)
  // A silent fault that stalls nothing has hit no link that was in use.
  const idle = !calls || !items || (aim === SILENT.aim && stall < CLOSED.aim)
  if (failures.length || idle) failed.push(name)
  if (stall > aim) slow.push(name)
}

async function replaceEach(kites: Role, how: 'drain' | 'kill -9', label = ''): Promise<void> {
  for (const [at, old] of routers.entries()) {
    // Node starts before the step, or it would take one of two cores from the kites that are moving.
    const next = child('router')
    await next.ask('take')
    await step(`${how}, router ${at + 1}${label}`, kites, label ? Infinity : CLOSED.aim, async () => {
      const hit = await old.ask('kites')
      if (how === 'drain') await old.ask('drain')
      await old.end('SIGKILL')
      routers[at] = next
      await Promise.all([next.ask('route', nats.url, ports[at] as number), pause(CLOSED.watch)])
      return hit
    })
  }
}

/** The kernel goes on accepting for a stopped router, so the balancers go on sending dials to it. */
async function freezeEach(kites: Role): Promise<void> {
  for (const [at, router] of routers.entries())
    await step(`SIGSTOP, router ${at + 1}`, kites, SILENT.aim, async () => {
      const hit = await router.ask('kites')
      router.process.kill('SIGSTOP')
      await pause(SILENT.watch)
      await kites.ask('settle')
      router.process.kill('SIGCONT')
      return pause(THAWED, hit)
    })
}

const kites = child('kites')
await kites.ask('pairs', forWorkers.url, forCallers.url, pairs, false)
await replaceEach(kites, 'drain')
await replaceEach(kites, 'kill -9')
await kites.ask('startFirstCalls')
await freezeEach(kites)
await step("silent drop of workers' links", kites, SILENT.aim, () => pause(SILENT.watch, forWorkers.swallow(tenth)))
await kites.end()

const released = child('released')
await released.ask('pairs', forWorkers.url, forCallers.url, tenth, true)
await replaceEach(released, 'kill -9', ', kites of 0.2.0')

const verdict = (missed: string[]): string => (missed.length ? `MISSED in ${missed.join('; ')}` : 'met')
console.log(`${2 * pairs} kites, on ${machine()}\n\n${table(rows)}\n`)
console.log(`No failure: ${verdict(failed)}`)
console.log(`No stall over ${CLOSED.aim} ms, or ${SILENT.aim} ms after a silent fault: ${verdict(slow)}`)
process.exit(Number(failed.length + slow.length > 0))
