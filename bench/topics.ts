// One room of 1,000 subscribers in one process, beside socket.io's rooms and NATS. Then ours with 10,000.

import { parseArgs } from 'node:util'
import { quantile } from './load.js'
import { Child, usageOf } from './process.js'
import { machine, table, whole } from './report.js'
import type { LibraryName, TopicsCommands } from './topics-role.js'

const { values } = parseArgs({ options: { only: { type: 'string' }, most: { type: 'string', default: '10000' } } })
const NAMES = (values.only?.split(',') ?? ['kitemesh', 'socket.io', 'nats']) as LibraryName[]
const [ROUNDS, ROUND] = [5, 1000]

async function team(name: LibraryName) {
  const start = (role: string): Child<TopicsCommands> =>
    new Child(new URL('topics-role.js', import.meta.url), `${name}-${role}`)
  const [server, clients] = [start('server'), start('clients')]
  const served = await server.ask('serve', name)
  const { url, pid } = typeof served === 'string' ? { url: served, pid: server.pid } : served
  await clients.ask('gather', name, url, 1000)
  return { name, url, pid, server, clients }
}

/** The teams take turns. Gives each one's median deliveries a second, and its server's microseconds for each. */
async function race(
  teams: Awaited<ReturnType<typeof team>>[],
  burst: number,
): Promise<{ rate: number; cpu: number }[]> {
  const rounds = teams.map(() => ({ rates: [] as number[], cpus: [] as number[] }))
  for (let round = -1; round < ROUNDS; round++)
    for (const [at, { clients, pid }] of teams.entries()) {
      const before = usageOf(pid).cpu
      const { deliveries, ms } = await clients.ask('drive', burst, ROUND)
      if (round < 0) continue
      rounds[at]?.rates.push((1000 * deliveries) / ms)
      rounds[at]?.cpus.push((usageOf(pid).cpu - before) / deliveries)
    }
  return rounds.map(({ rates, cpus }) => ({ rate: quantile(rates, 0.5), cpu: quantile(cpus, 0.5) }))
}

const teams = []
for (const name of NAMES) teams.push(await team(name))
const rows = [['Deliveries/s (server µs each)', ...NAMES, 'To the best peer']]
const cell = ({ rate, cpu }: { rate: number; cpu: number }): string => `${whole(rate)} (${cpu.toFixed(2)})`
const CASES = [
  ['lone messages', 1, 1],
  ['bursts of 100', 100, 2],
] as const

for (const [name, burst, target] of CASES) {
  const results = await race(teams, burst)
  const ratio = Number(results[0]?.rate) / Math.max(...results.slice(1).map(({ rate }) => rate))
  rows.push([
    `1,000 subscribers, ${name}`,
    ...results.map(cell),
    ratio > 0 ? `${ratio.toFixed(2)}, target ${target} ${ratio >= target ? 'met' : 'MISSED'}` : '',
  ])
}

for (const { clients, server } of teams.splice(1)) await Promise.all([clients.end(), server.end()])
for (const { name, url, clients } of teams) await clients.ask('gather', name, url, Number(values.most))
for (const [name, burst] of Number(values.most) > 1000 ? CASES : [])
  rows.push([`${whole(Number(values.most))} subscribers, ${name}`, ...(await race(teams, burst)).map(cell)])
for (const { clients, server } of teams) await Promise.all([clients.end(), server.end()])

console.log(`${machine()}\n\n${table(rows.map((row) => rows[0]?.map((_, at) => row[at] ?? '') ?? []))}`)
