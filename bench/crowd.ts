// Many real kites, with relayed calls and a topic going, whose router is killed. A lone one is restarted, and in a cluster the others take over.
import { setTimeout as pause } from 'node:timers/promises'
import { parseArgs } from 'node:util'
import type { CrowdCommands } from './crowd-role.js'
import { startNats } from './nats-server.js'
import { Child, cpuShare, usageOf } from './process.js'
import { machine, table, whole } from './report.js'
import { isFaulty, type TopicTally } from './topic-check.js'

/** Each run is kites, routers and, unless it is the default, everyone's heartbeat. */
const { values } = parseArgs({ options: { runs: { type: 'string', default: '10000/1,5000/4,50000/4' } } })
/** A process may hold 20,000 sockets here. */
const MOST_IN_A_PROCESS = 12_500
/** Of those that lose their router. Redialling stalls a process for seconds, and kites that had to share it would seem dead. */
const MOST_RETURNING = 5000
/** Linux takes 25 times as long to connect once one host has 14,116 sockets to one port. Real kites have many hosts. */
const MOST_TO_A_PORT = 12_500
/** The share of kites that call or are called. They have a process to themselves, as no real kite waits for the event loop of 12,000 others. */
const WORKING = 0.02

type Role = Child<CrowdCommands>
const start = (label: string): Role => new Child(new URL('crowd-role.js', import.meta.url), label)
const sum = (numbers: number[]): number => numbers.reduce((all, each) => all + each, 0)

const LONGEST_RETURN = 200_000

/** The idle kites, in processes: how many each has, and the router at which they start. The first router is the one to die. */
function deal(count: number, routers: number): { kites: number; home: number }[] {
  return Array.from({ length: routers }, (_, home) => {
    const length = Math.ceil(count / routers / (home ? MOST_IN_A_PROCESS : MOST_RETURNING))
    return Array.from({ length }, () => ({ kites: Math.round(count / routers / length), home }))
  }).flat()
}

/** How long from `since` until the last kite had a link again. */
async function allBack(crowds: Role[], since: number): Promise<string> {
  for (;;) {
    await pause(1000)
    const standings = await Promise.all(crowds.map((crowd) => crowd.ask('standing')))
    const last = Math.max(...standings.map(({ lastOpen }) => lastOpen))
    const away = sum(standings.map((standing) => standing.away))
    if (last > since && !away) return `${whole(last - since)} ms`
    if (Date.now() - since > LONGEST_RETURN) return `${whole(away)} still away after ${whole(LONGEST_RETURN)} ms`
  }
}

async function measure(count: number, size: number, heartbeat = 0): Promise<string[]> {
  const stage = (what: string): void =>
    console.error(`${Math.round(process.uptime())} s: ${whole(count)} kites ${what}`)
  const nats = size > 1 ? await startNats() : undefined
  const routers = Array.from({ length: size }, (_, n) => start(`router ${n}`))
  const groups = deal(count * (1 - WORKING), size)
  const idlers = groups.map((_, n) => start(`crowd ${n}`))
  const workers = start('workers')
  const crowds = [...idlers, workers]
  const ports = Array.from({ length: Math.ceil(count / Math.max(size - 1, 1) / MOST_TO_A_PORT) }, () => 0)
  const urls = await Promise.all(routers.map((router) => router.ask('router', nats?.url ?? null, ports, heartbeat)))
  await Promise.all(
    crowds.map((crowd, n) => {
      const { kites, home } = groups[n] ?? { kites: Math.round(count * WORKING), home: null }
      return crowd.ask('join', urls, home, `k${n}`, kites, heartbeat)
    }),
  )
  stage('have joined')
  let heap = 0
  for (const router of routers) heap += (await router.ask('heap')) / size
  const pids = routers.map(({ pid }) => pid)
  const resident = sum(pids.map((pid) => usageOf(pid).rss)) / size
  const [cpu, crowdCpu] = await Promise.all([
    cpuShare(pids, 12_000),
    cpuShare(
      crowds.map(({ pid }) => pid),
      12_000,
    ),
  ])
  await Promise.all(crowds.map((crowd) => crowd.ask('subscribe')))
  await workers.ask('work', `k${idlers.length}`)
  stage('are at work')
  // Node has started by the time of the kill, as a supervisor's spare would have.
  const spare = nats ? undefined : start('spare router')
  await pause(3000)

  const killedAt = Date.now()
  await routers[0]?.end('SIGKILL')
  await spare?.ask('router', null, urls[0] as string[], heartbeat)
  const back = await allBack(crowds, killedAt)
  stage(`are back: ${back}`)
  await pause(7000)
  const tallies = await Promise.all(crowds.map((crowd) => crowd.ask('stop')))
  for (const child of [...crowds, ...routers, spare]) await child?.end(process.env.PROFILE ? undefined : 'SIGKILL')
  if (nats) process.kill(nats.pid)

  const failures = tallies.flatMap(({ failed }) => Object.entries(failed))
  const total = (key: keyof TopicTally): [string, number] => [key, sum(tallies.map((tally) => tally.topic[key]))]
  const topic = Object.fromEntries((['heard', 'doubled', 'gaps', 'holes', 'silent'] as const).map(total)) as TopicTally
  if (failures.length || isFaulty(topic, !!nats)) process.exitCode = 1
  return [
    `${whole(count)} on ${size}${heartbeat ? `, heartbeat ${heartbeat / 1000} s` : ''}`,
    `${whole(heap / 1e6)} MB`,
    `${whole(resident / 1e6)} MB`,
    `${((100 * cpu) / size).toFixed(1)}%`,
    `${whole(100 * crowdCpu)}%`,
    back,
    whole(sum(tallies.map(({ made }) => made))),
    `${sum(failures.map(([, failed]) => failed))} ${[...new Set(failures.map(([type]) => type))]}`.trim(),
    `${whole(Math.max(...tallies.map(({ slowest }) => slowest)))} ms`,
    whole(topic.heard),
    whole(topic.doubled),
    whole(topic.gaps),
    `${whole(topic.holes)}, ${whole(topic.silent)}`,
  ]
}

const columns = [
  [
    'kites on routers',
    "a router's heap",
    'resident',
    'idle CPU of a router',
    'of all kites',
    'all back after the kill',
    'calls',
    'failed',
    'slowest',
    'deliveries',
    'doubled',
    'gaps',
    'losses, and those with no gap',
  ],
]
for (const run of values.runs.split(','))
  columns.push(await measure(...(run.split('/').map(Number) as [number, number])))
console.log(
  `${machine()}\n\n${table((columns[0] as string[]).map((_, at) => columns.map((column) => column[at] as string)))}`,
)
