// Idle kites on one router: memory for each, the latency of a relayed call among them, and their return after a restart.
import { setTimeout as pause } from 'node:timers/promises'
import { usageOf } from './process.js'
import { role } from './race.js'
import { machine, table, whole } from './report.js'

async function measure(name: string, count: number): Promise<string[]> {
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
  await crowd.ask('idle', name, url, count)
  await pause(1000)
  const each = (await memory()).map((after, at) => `${((after - (before[at] as number)) / count / 1000).toFixed(1)} KB`)
  const { p50, p99 } = await latency()
  let back = ''
  if (name === 'kitemesh') {
    await hub.end('SIGKILL')
    const next = role('hub')
    back = `${whole(await next.ask('welcomeBack', url, count + 2))} ms`
    await next.end('SIGKILL')
  }
  await Promise.all([hub, crowd, callee, caller].map((child) => child.end('SIGKILL')))
  return [name, whole(count), ...each, `${p50.toFixed(2)} ms`, `${p99.toFixed(2)} ms`, back]
}

const rows = [['', 'idle', 'heap each', 'resident each', 'relayed p50', 'p99', 'all back after a restart']]
for (const name of ['kitemesh', 'socket.io']) for (const count of [1000, 10_000]) rows.push(await measure(name, count))
console.log(`${machine()}\n\n${table(rows)}`)
