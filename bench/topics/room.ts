// Connected kites join one room with presence, all at once, while an unrelated pair calls through the same router.

import { Child, cpuShare, usageOf } from '../process.js'
import { megabytes, table, verdict, whole } from '../report.js'
import type { RoomCommands } from './room-role.js'
import { type StoreName, startRouter } from './router.js'

const MOST_IN_A_PROCESS = 2500
/** One joiner in this many has a real subscription. With a list of 5,000 members in each, all would take many GB. */
const REAL_EVERY = 100
/** The longest wait for a call that is aimed at, in milliseconds. */
const AIM = 1000
/** The work is over when all processes together take less than this share of a core, for so many milliseconds. */
const QUIET = { share: 0.4, ms: 1000 }
const LONGEST_RUN = 300_000

const start = (label: string): Child<RoomCommands> => new Child(new URL('room-role.js', import.meta.url), label)

async function measure(store: StoreName, count: number): Promise<string[]> {
  const router = await startRouter(store)
  const pair = start('pair')
  const crowds = Array.from({ length: Math.ceil(count / MOST_IN_A_PROCESS) }, (_, n) => start(`crowd ${n}`))
  for (const [n, crowd] of crowds.entries())
    await crowd.ask('connect', router.url, Math.min(MOST_IN_A_PROCESS, count - n * MOST_IN_A_PROCESS))
  const before = await router.child.ask('heap')
  await pair.ask('startCalls', router.url)

  const started = performance.now()
  await Promise.all(crowds.map((crowd) => crowd.ask('join', REAL_EVERY)))
  const joined = performance.now() - started
  await Promise.all(crowds.map((crowd) => crowd.ask('listed', count)))
  const listed = performance.now() - started
  // Those who discard their batches cannot say when they have had the last, so the calls go on until all is quiet.
  const pids = [router.child, ...crowds].map(({ pid }) => pid)
  let quiet = listed
  while ((await cpuShare(pids, QUIET.ms)) > QUIET.share) {
    quiet = performance.now() - started
    if (quiet > LONGEST_RUN) throw new Error('The router and the joiners do not come to rest')
  }

  const { calls, longest } = await pair.ask('stopCalls')
  const { peak } = usageOf(router.child.pid)
  const grown = (await router.child.ask('heap')) - before
  const held = await router.child.ask('subscriptions')
  const drops = await Promise.all([pair, ...crowds].map((child) => child.ask('drops')))
  await router.end()
  await Promise.all([pair, ...crowds].map((child) => child.end()))
  if (held !== count) throw new Error(`The router has ${held} subscriptions of ${count}`)
  return [
    store,
    ...[joined, listed, quiet, calls, longest].map(whole),
    verdict(longest < AIM),
    whole(drops.reduce((sum, each) => sum + each)),
    megabytes(grown),
    megabytes(peak),
  ]
}

export async function fullRoom(stores: StoreName[], count: number): Promise<string> {
  const columns = [
    [
      `${whole(count)} join one room at once`,
      'every subscribe is answered, ms',
      'every real subscription lists all, ms',
      'the router and the joiners are quiet, ms',
      'unrelated calls meanwhile',
      'their longest wait, ms',
      `aim under ${whole(AIM)} ms`,
      'links that dropped',
      "router's heap grew",
      "router's peak, resident",
    ],
  ]
  for (const store of stores) columns.push(await measure(store, count))
  const rows = (columns[0] as string[]).map((_, at) => columns.map((column) => column[at] as string))
  return `${table(rows)}

One joiner in ${REAL_EVERY} has a real subscription. The others call kite.subscribe themselves, are sent the same batches, and discard them.`
}
