import { Kite, method, Router } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { request } from '../support/http.js'
import { failure, kite, next, range, readyKite, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { ropeNode } from '../support/old.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { as, auth, dialAs, tenantRouter } from '../support/tenants.js'

const idsFor = async (asker, query) => (await asker.kontrol.fetchKites({ query })).map(({ id }) => id).sort()
const answersOf = async (peer) => [...new Set(await Promise.all(range(12).map(() => peer.tell('who'))))].sort()
const notFound = { type: 'peerNotFound' }

const MESHES = [['one router', async () => Array(2).fill(await tenantRouter())]]
if (!lacks('nats-server'))
  MESHES.push([
    'a cluster',
    async () => {
      const { url: cluster } = await natsServer()
      return [await tenantRouter({ cluster }), await tenantRouter({ cluster })]
    },
  ])

describe.each(MESHES)('on %s', (_, start) => {
  /** Both organisations have a user `agent` with a kite of that name. */
  async function mesh() {
    const [near, far] = await start()
    for (const org of ['acme', 'globex']) await as(far, `agent@${org}`, { id: org, name: 'agent', labels: { os: org } })
    const api = await as(far, 'services', { id: 'api', name: 'api' })
    return { near, far, api, ada: await as(near, 'ada@acme', { register: false }) }
  }

  test('a tenant sees and calls its own kites and the shared ones, and no query reaches another', async () => {
    const { ada } = await mesh()
    expect(await ada.kontrol.fetchKites({ query: { name: 'agent' } })).toMatchObject([
      { tenant: 'acme', labels: { os: 'acme' } },
    ])
    for (const query of [{}, { tenant: '*' }, { username: '*' }])
      expect(await idsFor(ada, query)).toEqual(['acme', 'api'])
    for (const query of [{ name: 'agent' }, { username: 'agent' }, { name: 'agent', tenant: '*' }, 'acme'])
      expect(await answersOf(ada.peer(query))).toEqual(['agent@acme'])
    expect(await ada.peer({ name: 'api' }).tell('who')).toBe('services')
    for (const query of [{ id: 'globex' }, { tenant: 'globex' }, { labels: { os: 'globex' } }]) {
      expect(await idsFor(ada, query)).toEqual([])
      expect(await failure(ada.peer(query).tell('who'))).toMatchObject(notFound)
    }
  })

  test('a watch tells of no other tenant', async () => {
    const { ada, far } = await mesh()
    const heard = []
    for (const query of [{}, { id: 'theirs' }, { username: 'agent', name: 'late' }])
      (await ada.kontrol.watchKites({ query })).changes.on('register', ({ id }) => heard.push(id))
    await as(far, 'agent@globex', { id: 'theirs', name: 'late' })
    await as(far, 'agent@acme', { id: 'ours', name: 'late' })
    await until(() => expect(heard.toSorted()).toEqual(['acme', 'api', 'ours', 'ours']))
  })

  test("a shared kite reaches any tenant that it names, and learns its callers' tenants", async () => {
    const { api, ada, far } = await mesh()
    expect(await idsFor(api, { name: 'agent' })).toEqual(['acme', 'globex'])
    expect(await answersOf(api.peer({ name: 'agent', tenant: 'globex' }))).toEqual(['agent@globex'])
    expect(await answersOf(api.peer({ name: 'agent', tenant: '*' }))).toEqual(['agent@acme', 'agent@globex'])
    expect(await failure(api.peer({ name: 'agent' }).tell('who'))).toMatchObject({
      ...notFound,
      message: expect.stringContaining('shared'),
    })
    await as(far, 'services', { name: 'mirror', methods: { me: method(({ identity }) => identity) } })
    expect(await ada.peer({ name: 'mirror' }).tell('me')).toEqual({ username: 'ada', org: 'acme', tenant: 'acme' })
  })

  test('an operator sees every tenant, and calls none', async () => {
    const ops = await as((await mesh()).near, 'ops', { register: false })
    expect(await idsFor(ops, {})).toEqual(['acme', 'api', 'globex'])
    expect(await failure(ops.peer('acme').tell('who'))).toMatchObject({ type: 'permissionDenied' })
  })

  test('a user of the same name in another tenant cannot take an id, even from a kite that is away', async () => {
    const [near, far] = await start()
    const wire = await proxy(far.url)
    await as(wire, 'agent@acme', { id: 'builder' })
    wire.down()
    const thief = dialAs(near, 'agent@globex', { id: 'builder', logger() {} })
    expect(await failure(thief.ready())).toMatchObject({ type: 'permissionDenied' })
  })
})

test('a user with no tenant is alone and is logged, and cannot claim a tenant that the function did not give', async () => {
  const warn = vi.fn()
  const hub = await tenantRouter({ logger: { warn }, auth: (given) => ({ ...auth(given), tenant: 'acme' }) })
  await Promise.all(['ada@acme', 'ada', 'bob'].map((key) => as(hub, key, { id: key })))
  expect(await idsFor(await as(hub, 'ada', { register: false }), {})).toEqual(['ada'])
  expect(await idsFor(await as(hub, 'bob@acme', { register: false }), {})).toEqual(['ada@acme'])
  expect(warn.mock.calls.map(([line]) => /gave nothing.*user="(\w+)/.exec(line)?.[1]).sort()).toEqual([
    'ada',
    'ada',
    'bob',
  ])
})

test('without the option, a claim named tenant joins nobody', async () => {
  const hub = await router({ auth: ({ key }) => ({ username: key, tenant: 'acme' }) })
  await as(hub, 'ada')
  expect(await idsFor(await as(hub, 'bob', { register: false }), {})).toEqual([])
})

test.each([
  ['throws', () => expect.unreachable('no database')],
  ['gives a promise', async () => 'acme'],
  ['gives an object', () => ({})],
])('a tenant function that %s admits nobody, and is logged', async (_, tenant) => {
  const error = vi.fn()
  const hub = await tenantRouter({ tenant, logger: { error } })
  await failure(dialAs(hub, 'ada@acme', { autoReconnect: false, logger() {} }).ready())
  expect(error).toHaveBeenCalledWith(expect.stringContaining('The function tenant failed for "ada"'))
})

test('tenants need authentication, and are no option of a kite', () => {
  expect(() => new Router({ tenant: () => 'a' })).toThrow('auth or keys')
  expect(() => new Router({ shared: ['services'] })).toThrow('auth or keys')
  expect(() => new Kite({ tenant: 'acme' })).toThrow('a listener')
})

test('a misspelt option, or a tenant that came out empty, never means all tenants', () => {
  expect(() => new Router({ auth, tenants: () => 'a' })).toThrow('Write tenant')
  for (const tenant of [undefined, null, ''])
    expect(() => kite({}).peer({ username: 'ada', tenant })).toThrow('tenant is empty')
})

test('a call or a message that waits is not sent when its kite comes back in another tenant', async () => {
  const hub = await tenantRouter({ methods: { pay: vi.fn() } })
  const wire = await proxy(hub.url)
  let key = 'ada@acme'
  const me = await readyKite({ url: wire.url, auth: () => ({ type: 'token', key }), resumeWithin: 0 })
  await Promise.all([next(me, 'reconnecting'), wire.down()])
  const failed = Promise.all([me.tell('pay'), me.topic('room').publish('for acme')].map(failure))
  key = 'ada@globex'
  wire.up()
  for (const error of await failed) expect(error).toMatchObject({ type: 'authenticationError', mayHaveRun: false })
})

describe('a name cannot be taken over', () => {
  const authorize = ({ allowed, identity }) => allowed || identity.username === 'backend'

  test.each([
    ['among users', () => router({ auth, authorize, gateway: true })],
    ['among tenants', () => tenantRouter({ authorize, gateway: true })],
  ])('%s, even while the real kite is down', async (_, start) => {
    const hub = await start()
    const [backend, real] = [await as(hub, 'backend'), await as(hub, 'backend', { name: 'billing' })]
    const eve = await as(hub, 'eve@evil', { name: 'billing' })
    const viaGateway = () =>
      request(hub, '/api/billing/who', { method: 'POST', headers: { Authorization: 'Bearer backend' } })
    expect(await answersOf(backend.peer({ name: 'billing' }))).toEqual(['backend'])
    await real.close()
    await until(() => expect(hub.stats().kites).toBe(2))
    for (const query of [{ name: 'billing' }, { method: 'who', name: 'billing' }])
      await until(async () =>
        expect((await failure(backend.peer(query).tell('who'))).message).toContain('option shared'),
      )
    expect((await failure(backend.kontrol.fetchKite({ query: { name: 'billing' } }))).message).toContain(
      'option shared',
    )
    expect(await viaGateway()).toMatchObject({
      status: 404,
      body: { error: { message: expect.stringContaining('option shared') } },
    })
    for (const query of [eve.id, { name: 'billing', username: 'eve' }, { name: 'billing', username: '*' }])
      expect(await backend.peer(query).tell('who')).toBe('eve@evil')
  })

  test('and shared needs no tenants', async () => {
    const hub = await router({ auth, shared: ['services'] })
    await Promise.all([as(hub, 'services', { name: 'billing' }), as(hub, 'eve', { name: 'billing' })])
    expect(await answersOf((await as(hub, 'ada')).peer({ name: 'billing' }))).toEqual(['services'])
  })
})

test("authorize is given the target's identity, and is not asked about other tenants' kites for a lookup", async () => {
  const authorize = vi.fn(
    ({ allowed, action, targetIdentity }) => allowed && (action === 'register' || targetIdentity.username !== 'secret'),
  )
  const hub = await tenantRouter({ authorize })
  await Promise.all(
    [...range(20).map((n) => `agent@other${n}`), 'agent@acme', 'secret@acme'].map((key) =>
      as(hub, key, { id: key, name: 'agent' }),
    ),
  )
  const ada = await as(hub, 'ada@acme', { register: false })
  authorize.mockClear()
  expect([await idsFor(ada, { name: 'agent' }), await idsFor(ada, {})]).toEqual([['agent@acme'], ['agent@acme']])
  expect(authorize.mock.calls.map(([{ targetIdentity }]) => targetIdentity.tenant)).toEqual(Array(4).fill('acme'))
})

test('quotas count for the tenant, so more users gain nothing', async () => {
  const hub = await tenantRouter({ perUser: { connections: 2 } })
  for (const key of ['a@acme', 'b@acme', 'a@globex']) await as(hub, key)
  const third = dialAs(hub, 'c@acme', { autoReconnect: false, logger() {} })
  expect((await failure(third.ready())).message).toContain('perUser.connections')
})

test('a query by labels matches the kites that have them all', async () => {
  const { url } = await router()
  for (const [id, labels] of Object.entries({ a: { os: 'linux', gpu: 'yes' }, b: { os: 'linux' }, c: undefined }))
    await readyKite({ url, id, labels, methods: { who: () => id } })
  const me = kite({ url, register: false })
  expect(await idsFor(me, { labels: { os: 'linux' } })).toEqual(['a', 'b'])
  expect(await answersOf(me.peer({ labels: { gpu: 'yes', os: 'linux' } }))).toEqual(['a'])
  expect(await idsFor(me, { labels: { constructor: 'x' } })).toEqual([])
  for (const labels of [{ cores: 4 }, { long: 'x'.repeat(3000) }])
    expect(() => kite({ url, labels })).toThrow('labels is an object')
  expect(() => me.peer({ labels: {} })).toThrow('empty labels')
})

test('rope nodes are kept apart too', async () => {
  const hub = await tenantRouter()
  const node = (key, api) => ropeNode(hub.url, 'node', api, { auth: { type: 'token', key } })
  const [ours, theirs] = ['a@acme', 'a@globex'].map((key) => node(key, { who: (done) => done(null, key) }))
  // A node logs in with its first call.
  await Promise.all([ours, theirs].map((each) => each.tell('count')))
  await until(() => expect(hub.stats().kites).toBe(2))
  const notices = []
  const ada = await as(hub, 'ada@acme', {
    register: false,
    methods: { 'rope.notify': ({ data }) => notices.push(data.id) },
  })
  await ada.tell('subscribe', 'node.added')
  expect((await ada.tell('query', {})).map(({ id }) => id)).toEqual([ours.id])
  expect(await failure(ada.tell('run', { kiteId: theirs.id, method: 'who' }))).toMatchObject(notFound)
  expect((await theirs.tell('query', {})).map(({ id }) => id)).toEqual([theirs.id])
  for (const key of ['b@globex', 'b@acme', 'services']) await as(hub, key, { id: key })
  await until(() => expect(notices).toEqual(['b@acme', 'services']))
})
