// Three routers on one NATS, behind one TCP balancer. Each is drained and restarted in turn, and then each is killed.

import { setTimeout as pause } from 'node:timers/promises'
import { balancer } from './balancer.js'
import type { DeployCommands } from './deploy-role.js'
import { startNats } from './nats-server.js'
import { Child } from './process.js'
import { machine, table, whole } from './report.js'

const PAIRS = 100
const STALL_TARGET = 1000
/** Milliseconds for which a step is watched. It is longer than `resumeWithin`, so that a lost session shows. */
const WATCH = 6000

const child = (label: string): Child<DeployCommands> => new Child(new URL('deploy-role.js', import.meta.url), label)

const nats = await startNats()
const routers = [0, 1, 2].map(() => child('router'))
const ports = await Promise.all(routers.map((router) => router.ask('route', nats.url, 0)))
const { url } = await balancer(ports)
const rows = [['Step', 'Calls', 'Items', 'Failed', 'Longest stall, ms']]
let missed = false

async function replaceEach(kites: Child<DeployCommands>, how: 'drain' | 'kill -9', label = ''): Promise<void> {
  for (const [at, old] of routers.entries()) {
    // Node starts before the step, or it would take one of two cores from the kites that are moving.
    const next = child('router')
    await next.ask('take')
    await kites.ask('take')
    if (how === 'drain') await old.ask('drain')
    await old.end('SIGKILL')
    routers[at] = next
    await Promise.all([routers[at].ask('route', nats.url, ports[at] as number), pause(WATCH)])
    const { calls, items, failures, stall } = await kites.ask('take')
    rows.push([`${how}, router ${at + 1}${label}`, ...[calls, items, failures.length, stall].map(whole)])
    if (failures.length) console.log(failures[0])
    missed ||= !calls || !items || failures.length > 0 || (!label && stall > STALL_TARGET)
  }
}

const kites = child('kites')
await kites.ask('pairs', url, PAIRS, false)
await replaceEach(kites, 'drain')
await replaceEach(kites, 'kill -9')
await kites.end()

const released = child('released')
await released.ask('pairs', url, PAIRS / 10, true)
await replaceEach(released, 'kill -9', ', kites of 0.2.0')

console.log(`${2 * PAIRS} kites, on ${machine()}\n\n${table(rows)}\n`)
console.log(`No failure, and no stall over ${STALL_TARGET} ms: ${missed ? 'MISSED' : 'met'}`)
process.exit(Number(missed))
