import { join } from 'node:path'
import { method } from 'kitemesh'
import { expect, test } from 'vitest'
import { cli } from '../support/cli.js'
import { keys } from '../support/keys.js'
import { failure, kite, readyKite, router, server } from '../support/mesh.js'
import { ROOT, scratchFolder, start } from '../support/process.js'

const tenants = { keys, tenant: ({ org }) => org, shared: ['services'], dialable: () => true }
const methods = { me: method(({ identity }) => identity) }

async function mesh() {
  const hub = await router(tenants)
  const keyOf = async (user, org) => ({ type: 'kiteKey', key: await hub.issueKiteKey(user, { claims: { org } }) })
  const serverOf = async (user, org) =>
    server({
      name: 'agent',
      methods,
      auth: { publicKey: keys.publicKey },
      kontrol: { url: hub.url, auth: await keyOf(user, org) },
    })
  const ada = await readyKite({
    url: hub.url,
    auth: { type: 'token', key: await hub.issueToken('ada', { claims: { org: 'acme' } }) },
  })
  return { hub, ada, keyOf, serverOf }
}

test("claims of a token or a kite.key join the identity, also at a server's own address", async () => {
  const { ada, serverOf } = await mesh()
  for (const callee of [await serverOf('agent', 'acme'), await serverOf('services')])
    expect(await ada.peer(callee.id).tell('me')).toMatchObject({ username: 'ada', org: 'acme', tenant: 'acme' })
})

test("a token or kite.key for one tenant's server opens no namesake of another tenant", async () => {
  const { ada, keyOf, serverOf } = await mesh()
  const [ours, theirs] = [await serverOf('agent', 'acme'), await serverOf('agent', 'globex')]
  const token = { type: 'token', key: await ada.kontrol.getToken({ name: 'agent' }) }
  for (const auth of [token, await keyOf('agent', 'acme')]) {
    expect(await kite({ url: ours.url, auth }).tell('me')).toMatchObject({ tenant: 'acme' })
    expect((await failure(kite({ url: theirs.url, auth, logger() {} }).tell('me'))).message).toContain('another tenant')
  }
  expect(await failure(ada.kontrol.getToken({ id: theirs.id }))).toMatchObject({ type: 'peerNotFound' })
})

test.each(['sub', 'exp', 'aud', 'username', 'audTenant', 'kontrolKey'])(
  'the claim %s cannot be given',
  async (name) => {
    expect((await failure((await router(tenants)).issueToken('ada', { claims: { [name]: 'x' } }))).message).toContain(
      name,
    )
  },
)

test('the command line has the same', async () => {
  const folder = join(scratchFolder(), 'keys')
  await cli(ROOT, ['keygen', folder])
  const flags = ['--port', '0', '--keys', folder, '--topics', '--tenant-claim', 'org', '--shared', 'services']
  const url = await start(process.execPath, ['dist/node/cli.js', 'router', ...flags]).printed(/ws:\S+/)
  const tokenOf = async (...args) => (await cli(ROOT, ['token', ...args, '--keys', folder])).stdout.trim()
  const [acme, globex, services] = await Promise.all([
    tokenOf('ada', '--claim', 'org=acme'),
    tokenOf('ada', '--claim', 'org=globex'),
    tokenOf('services'),
  ])
  await cli(ROOT, ['publish', 'news', 'hello', '--tenant', 'acme', '--url', url, '--token', services])
  await readyKite({ url, auth: { type: 'token', key: acme }, name: 'agent', labels: { os: 'linux' }, methods })
  const where = ['--where', 'tenant=acme', '--where', 'labels.os=linux', '--url', url, '--token', services]
  expect((await cli(ROOT, ['ls', ...where])).stdout).toMatch(/TENANT.*\nagent .* acme /)
  expect((await cli(ROOT, ['tell', 'agent', 'me', ...where])).stdout).toContain('services')
  const history = (key) =>
    kite({ url, auth: { type: 'token', key } })
      .topic('news')
      .history()
  expect([await history(acme), await history(globex)]).toMatchObject([[{ value: 'hello' }], []])
})
