// One room of 1,000 subscribers in one process, beside the release, socket.io's rooms, NATS and Bun's `publish`.
// Then ours with 10,000.

import { existsSync } from 'node:fs'
import { quantile } from '../load.js'
import { Child, usageOf } from '../process.js'
import { spread, table, verdict, whole } from '../report.js'
import { BUN } from './bun-server.js'
import type { FanOutCommands, LibraryName } from './fan-out-role.js'

const ROUNDS = 5

/** Each with its burst, and its target against the best peer. */
const CASES = [
  ['lone messages', 1, 1],
  ['bursts of 100', 100, 2],
] as const

const PEERS: LibraryName[] = ['socket.io', 'nats', 'bun']

async function team(name: LibraryName) {
  const start = (role: string): Child<FanOutCommands> =>
    new Child(new URL('fan-out-role.js', import.meta.url), `${name}-${role}`)
  const [server, clients] = [start('server'), start('clients')]
  const served = await server.ask('serve', name)
  const { url, pid } = typeof served === 'string' ? { url: served, pid: server.pid } : served
  await clients.ask('gather', name, url, 1000)
  return { name, url, pid, server, clients }
}

interface Outcome {
  /** Deliveries a second: the median, and each round's. */
  rate: number
  rates: number[]
  /** The server's microseconds for each. */
  cpu: number
}

/** The teams take turns. */
async function race(teams: Awaited<ReturnType<typeof team>>[], burst: number, roundMs: number): Promise<Outcome[]> {
  const rounds = teams.map(() => ({ rates: [] as number[], cpus: [] as number[] }))
  for (let round = -1; round < ROUNDS; round++)
    for (const [at, { clients, pid }] of teams.entries()) {
      const before = usageOf(pid).cpu
      const { deliveries, ms } = await clients.ask('drive', burst, roundMs)
      if (round < 0) continue
      rounds[at]?.rates.push((1000 * deliveries) / ms)
      rounds[at]?.cpus.push((usageOf(pid).cpu - before) / deliveries)
    }
  return rounds.map(({ rates, cpus }) => ({ rate: quantile(rates, 0.5), rates, cpu: quantile(cpus, 0.5) }))
}

const cell = ({ rate, rates, cpu }: Outcome): string => `${whole(rate)} (${spread(rates)}; ${cpu.toFixed(2)})`

function installed(name: LibraryName): boolean {
  if (name !== 'bun' || existsSync(BUN)) return true
  console.log(`\nBun is left out, as ${BUN} is missing. To install it: npm ci --prefix test/runtimes`)
  return false
}

/** The first of `chosen` is compared with the others, and goes on alone with `most` subscribers. */
export async function fanOut(chosen: LibraryName[], most: number, roundMs: number): Promise<string> {
  const names = chosen.filter(installed)
  const teams = []
  for (const name of names) teams.push(await team(name))
  const rows = [['Deliveries/s (spread; server µs each)', ...names, 'To the best peer', 'To the release']]

  for (const [name, burst, target] of CASES) {
    const results = await race(teams, burst, roundMs)
    const against = (others: LibraryName[], wanted: number): string => {
      const rates = results.filter((_, at) => at && others.includes(names[at] as LibraryName)).map(({ rate }) => rate)
      const ratio = Number(results[0]?.rate) / Math.max(...rates)
      return rates.length ? `${ratio.toFixed(2)}, target ${wanted} ${verdict(ratio >= wanted)}` : ''
    }
    rows.push([`1,000 subscribers, ${name}`, ...results.map(cell), against(PEERS, target), against(['release'], 1)])
  }

  for (const { clients, server } of teams.splice(1)) await Promise.all([clients.end(), server.end()])
  for (const { name, url, clients } of teams) await clients.ask('gather', name, url, most)
  for (const [name, burst] of most > 1000 ? CASES : [])
    rows.push([`${whole(most)} subscribers, ${name}`, ...(await race(teams, burst, roundMs)).map(cell)])
  for (const { clients, server } of teams) await Promise.all([clients.end(), server.end()])
  return table(rows)
}
