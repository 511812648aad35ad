// Acknowledged publishes a second: one kite, in a process of its own, keeps 256 in flight to one topic.

import { quantile } from '../load.js'
import { Child, usageOf } from '../process.js'
import { table, verdict, whole } from '../report.js'
import type { PublishesCommands } from './publishes-role.js'
import { type StoreName, startRouter } from './router.js'

const [ROUNDS, IN_FLIGHT, AIM] = [5, 256, 20_000]

async function measure(store: StoreName, ms: number): Promise<string[]> {
  const router = await startRouter(store)
  const publisher = new Child<PublishesCommands>(new URL('publishes-role.js', import.meta.url), `${store}-publisher`)
  await publisher.ask('connect', router.url)
  await publisher.ask('drive', IN_FLIGHT, ms)
  const pids = [router.child.pid, router.natsPid]
  const cpu = (): number[] => pids.map((pid) => (pid ? usageOf(pid).cpu : 0))
  const [before, rounds] = [cpu(), []] as [number[], Awaited<ReturnType<PublishesCommands['drive']>>[]]
  while (rounds.length < ROUNDS) rounds.push(await publisher.ask('drive', IN_FLIGHT, ms))
  const stored = rounds.reduce((sum, { calls }) => sum + calls, 0)
  const each = cpu().map((used, at) => (pids[at] ? ((used - Number(before[at])) / stored).toFixed(1) : ''))
  await publisher.ask('verify')
  await publisher.end()
  await router.end()
  const of = (key: 'perSecond' | 'p50' | 'p99'): number[] => rounds.map((round) => round[key])
  const rate = quantile(of('perSecond'), 0.5)
  return [
    store,
    whole(rate),
    `${whole(Math.min(...of('perSecond')))}–${whole(Math.max(...of('perSecond')))}`,
    quantile(of('p50'), 0.5).toFixed(1),
    quantile(of('p99'), 0.5).toFixed(1),
    ...each,
    store === 'memory' ? '' : verdict(rate >= AIM),
  ]
}

export async function publishes(stores: StoreName[], ms: number): Promise<string> {
  const rows = [
    [
      `${IN_FLIGHT} in flight`,
      'publishes/s',
      'spread',
      'p50 ms',
      'p99 ms',
      'router µs',
      'NATS µs',
      `Aim ${whole(AIM)}`,
    ],
  ]
  for (const store of stores) rows.push(await measure(store, ms))
  return `${table(rows)}\n\nOne topic with the store's default history, and no subscriber. JetStream has one replica, in files.`
}
