// A product in small: customers' agents, their teams' dashboards and one shared API, on one router.
// Each part would be a process of its own. Here one command starts them all, on loopback.
import { existsSync } from 'node:fs'
import { join } from 'node:path'
import { createInterface } from 'node:readline'
import { fileURLToPath } from 'node:url'
import { generateKeys, Router } from 'kitemesh'
import { sqliteStore } from 'kitemesh/sqlite'
import { startAgent } from './agent.js'
import { startApi } from './api.js'
import { startSite } from './site.js'

const { PORT = '3300', DATA = fileURLToPath(new URL('data', import.meta.url)) } = process.env
const keys = join(DATA, 'keys')
if (!existsSync(keys)) await generateKeys(keys)

const ORG_OF_USER = new Map([
  ['ada', 'acme'],
  ['bob', 'acme'],
  ['gus', 'globex'],
])
const AGENTS = [
  { org: 'acme', labels: { host: 'anvil', os: 'linux' } },
  { org: 'acme', labels: { host: 'rocket', os: 'macos' } },
  { org: 'globex', labels: { host: 'volcano', os: 'linux' } },
]

const site = await startSite(Number(PORT), async (user) => {
  const org = ORG_OF_USER.get(user)
  return org ? { url, token: await router.issueToken(user, { claims: { org } }) } : undefined
})

const createRouter = () =>
  new Router<{ username: string; org?: string }>({
    keys,
    tenant: (who) => who.org,
    shared: ['services'],
    topics: { store: sqliteStore(join(DATA, 'topics.db')) },
    gateway: true,
    origins: [site],
  })
let router = createRouter()
const url = await router.listen(0)

await startApi(url, await router.issueKiteKey('services'))
for (const { org, labels } of AGENTS)
  await startAgent(url, await router.issueKiteKey('agent', { claims: { org } }), labels)

for (const [user, org] of ORG_OF_USER) console.log(`${user} of ${org}: ${site}/?user=${user}`)
console.log('Press Enter to restart the router, even in the middle of a job. Ctrl+C stops everything.')

for await (const _ of createInterface({ input: process.stdin })) {
  await router.close()
  router = createRouter()
  await router.listen(url)
  console.log('The router has restarted')
}
