// Calls that cross two routers and NATS, beside plain request and reply on a NATS of its own.
import { quantile } from './load.js'
import { role } from './race.js'
import { machine, spreadTable } from './report.js'

const ROUNDS = 5
const TARGET = 3

async function team(name: string, join: (nats: string) => Promise<string[]>) {
  const [nats, callee, caller] = ['nats', 'callee', 'caller'].map(role) as [Role, Role, Role]
  const { url } = (await nats.ask('relay', 'nats')) as { url: string }
  const [near, far] = (await join(url)) as [string, string]
  await callee.ask('callee', name, far)
  await caller.ask('connect', name, near, true, 1)
  return { caller, rounds: [] as number[], children: [caller, callee, nats] }
}

type Role = ReturnType<typeof role>
const routers = [role('near'), role('far')]
const teams = [
  await team('kitemesh', (nats) => Promise.all(routers.map((router) => router.ask('clusterRouter', nats)))),
  await team('nats', async (nats) => [nats, nats]),
]
for (let round = -1; round < ROUNDS; round++)
  for (const { caller, rounds } of teams) {
    const { perSecond } = await caller.ask('drive', { payload: 'number', inFlight: 256, ms: 1500 })
    if (round >= 0) rounds.push(perSecond)
  }
for (const child of [...routers, ...teams.flatMap(({ children }) => children)]) await child.end()

const [ours = [], theirs = []] = teams.map(({ rounds }) => rounds)
const ratio = quantile(ours, 0.5) / quantile(theirs, 0.5)
console.log(`${machine()}\n`)
console.log(
  spreadTable('a number, 256 in flight', 'calls/s', {
    'kitemesh, across two routers': ours,
    'NATS request and reply': theirs,
  }),
)
console.log(`${ratio.toFixed(1)}×, target ${TARGET}× ${ratio >= TARGET ? 'met' : 'MISSED'}`)
