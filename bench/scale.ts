// Idle kites on one router: the memory and CPU that they take, and the latency of a relayed call among them.
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import { cpuShare, usageOf } from './process.js'
import { role } from './race.js'
import { machine, table, whole } from './report.js'

const { values } = parseArgs({
  options: {
    // A plain name has clients with no methods and nothing open.
    only: { type: 'string', default: 'kitemesh+methods,kitemesh,release,socket.io' },
    count: { type: 'string', default: '10000' },
    periods: { type: 'string', default: '1' },
  },
})

/**
 * Clients that join together ping together, so CPU is measured over whole periods, in seconds. A kite with methods pings every
 * 3 s, and one with none every 21 s. Those of the release ping every 4 or 6 s, and socket.io every 25 s.
 */
const PERIODS: Record<string, number> = { kitemesh: 21, release: 24, 'socket.io': 25 }

async function measure(label: string, count: number): Promise<string[]> {
  const [name, kind] = label.split('+') as [string, string?]
  const seconds = (PERIODS[name] ?? 50) * Number(values.periods)
  const [hub, crowd, callee, caller] = [role('hub'), role('crowd'), role('callee'), role('caller')]
  const url = (await hub.ask('relay', name)) as string
  await callee.ask('callee', name, url)
  await caller.ask('connect', name, url, true, 1)
  const latency = async (): Promise<{ p50: number; p99: number }> =>
    caller.ask('drive', { payload: 'number', inFlight: 1, ms: 4000 })
  // Code that is compiled on first use, and a young generation that has yet to grow, are no cost of a connection.
  await latency()
  const memory = async (): Promise<number[]> => [await hub.ask('heap'), usageOf(hub.pid).rss]
  const before = await memory()
  await crowd.ask('idle', name, url, count, kind === 'methods')
  await pause(1000)
  const each = (await memory()).map((after, at) => `${((after - (before[at] as number)) / count / 1000).toFixed(1)} KB`)
  const cpu = await cpuShare([hub.pid], 1000 * seconds)
  const { p50, p99 } = await latency()
  await Promise.all([hub, crowd, callee, caller].map((child) => child.end('SIGKILL')))
  return [
    label,
    whole(count),
    ...each,
    `${(100 * cpu).toFixed(1)}%`,
    `${seconds} s`,
    `${p50.toFixed(2)} ms`,
    `${p99.toFixed(2)} ms`,
  ]
}

const rows = [['', 'idle', 'heap each', 'resident each', 'CPU, of a core', 'over', 'relayed p50', 'p99']]
for (const label of values.only.split(',')) rows.push(await measure(label, Number(values.count)))
console.log(`${machine()}\n\n${table(rows)}`)
