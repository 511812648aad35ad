import type { Case } from './cases.js'
import { type Measured, quantile } from './load.js'
import { Child, usageOf } from './process.js'
import type { RoleCommands } from './role.js'

export interface Pace {
  warmUp: number
  round: number
  rounds: number
}

interface Entrant {
  name: string
  kind: string
}

/** One contender in one case: medians over the rounds. */
export interface Result extends Entrant {
  perSecond: number
  slowest: number
  fastest: number
  p50: number
  p99: number
  /** Microseconds of the relay's, or the server's, CPU per call. */
  cpuPerCall: number
  /** Its resident memory after the last round. */
  rss: number
  /** To the best peer. */
  ratio: number
}

export const role = (label: string): Child<RoleCommands> => new Child(new URL('role.js', import.meta.url), label)

async function setUp(name: string, { relayed, sockets }: Case) {
  const [hub, caller] = [role(`${name}-hub`), role(`${name}-caller`)]
  const callee = relayed ? role(`${name}-callee`) : undefined
  const started = await hub.ask(relayed ? 'relay' : 'serve', name)
  const { url, pid } = typeof started === 'string' ? { url: started, pid: hub.pid } : started
  await callee?.ask('callee', name, url)
  await caller.ask('connect', name, url, relayed, sockets)
  const end = async (): Promise<void> => {
    for (const child of [caller, callee, hub]) await child?.end()
  }
  return { caller, pid, end, rounds: [] as (Measured & { cpu: number })[] }
}

/** Runs one case. The contenders take turns round by round, so that a slow spell of the machine falls on all. */
export async function race(
  test: Case,
  entrants: Entrant[],
  pace: Pace,
  step: (what: string) => void,
): Promise<Result[]> {
  const teams = await Promise.all(entrants.map(async (entrant) => ({ entrant, ...(await setUp(entrant.name, test)) })))
  for (let round = -1; round < pace.rounds; round++)
    for (const { entrant, caller, pid, rounds } of round % 2 ? teams : teams.toReversed()) {
      step(`${test.name}: ${entrant.name}`)
      const before = usageOf(pid).cpu
      const measured = await caller.ask('drive', { ...test, ms: round < 0 ? pace.warmUp : pace.round })
      if (round >= 0) rounds.push({ ...measured, cpu: (usageOf(pid).cpu - before) / measured.calls })
    }
  const results = teams.map(({ entrant, pid, rounds }) => {
    const of = (key: keyof (typeof rounds)[0], share = 0.5): number =>
      quantile(
        rounds.map((round) => round[key]),
        share,
      )
    const speeds = { perSecond: of('perSecond'), slowest: of('perSecond', 0), fastest: of('perSecond', 1) }
    return {
      name: entrant.name,
      kind: entrant.kind,
      ...speeds,
      p50: of('p50'),
      p99: of('p99'),
      cpuPerCall: of('cpu'),
      rss: usageOf(pid).rss,
    }
  })
  await Promise.all(teams.map(({ end }) => end()))
  const best = Math.max(...results.filter(({ kind }) => kind === 'peer').map(({ perSecond }) => perSecond))
  return results
    .map((result) => ({ ...result, ratio: result.perSecond / best }))
    .sort((a, b) => b.perSecond - a.perSecond)
}
