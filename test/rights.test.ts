import { once } from 'node:events'
import { request as httpRequest } from 'node:http'
import { text } from 'node:stream/consumers'

import { KiteError } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { GO_KITE, goClient } from './support/go-like.js'
import { get, httpUrl, request } from './support/http.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { failure, kite, next, readyKite, router, server, until } from './support/mesh.js'
import { natsServer } from './support/nats.js'
import { lacks } from './support/programs.mjs'
import { proxy } from './support/proxy.js'
import { byRole, changing, RIGHTS_METHODS } from './support/rights.js'

const idOf = ({ key }) => JSON.parse(Buffer.from(key.split('.')[1], 'base64url')).jti
const post = (hub, path, key) => request(hub, path, { method: 'POST', headers: { authorization: `Bearer ${key}` } })

async function routers(count, options) {
  const cluster = count > 1 ? (await natsServer()).url : undefined
  const hubs = []
  while (hubs.length < count) hubs.push(await router({ ...options, cluster }))
  return [hubs[0], hubs.at(-1)]
}

describe.each([
  ['on one router', 1],
  ['across a cluster', 2],
])('%s', (_, count) => {
  const it = test.skipIf(count > 1 && lacks('nats-server'))

  it('a renewal reaches both ends of a relayed session, which goes on over the same circuit', async () => {
    const [near, far] = await routers(count, { auth: byRole })
    const [mine, theirs] = [changing('admin'), changing('admin')]
    const worker = await readyKite({ url: far.url, auth: theirs.auth, id: 'worker', methods: RIGHTS_METHODS })
    const peer = (await readyKite({ url: near.url, auth: mine.auth })).peer('worker')
    expect(await peer.remote.purge()).toBe('purged')
    mine.role = theirs.role = 'plain'
    await until(async () => expect((await peer.remote.who()).role).toBe('plain'))
    expect((await failure(peer.remote.purge())).type).toBe('permissionDenied')
    await until(() => expect(peer.connections[0].identity.role).toBe('plain'))
    const { expiresAt } = await peer.remote.who()
    await until(async () => expect((await peer.remote.who()).expiresAt).toBeGreaterThan(expiresAt + 100))
    expect(worker.stats().resumptions).toBe(0)
  })

  it('recheck() on any router ends a revoked kite.key and what was fetched with it, or a whole user', async () => {
    const list = new Set()
    const [near, far] = await routers(count, {
      keys,
      revoked: async ({ id, username }) => list.has(id) || list.has(username),
    })
    const credentials = await Promise.all(['ada', 'ada', 'bob'].map((user) => kiteKeyOf(near, user)))
    const [stolen, spare, bob] = await Promise.all(credentials.map((auth) => readyKite({ url: far.url, auth })))
    const token = { type: 'token', key: await stolen.kontrol.getToken({ id: far.id }) }
    const fetched = await readyKite({ url: far.url, auth: token })
    const errors = [stolen, fetched].map((each) => next(each, 'error'))
    list.add(idOf(credentials[0]))
    await near.recheck()
    expect(far.connections.map(({ info }) => info.id).sort()).toEqual([spare.id, bob.id].sort())
    for (const error of errors)
      expect(await error).toMatchObject({ type: 'authenticationError', message: expect.stringContaining('revoked') })
    list.add('bob')
    await near.recheck()
    expect(far.connections.map(({ info }) => info.id)).toEqual([spare.id])
  })

  it('a recheck in which a hook fails rejects, and is finished when the hook is back', async () => {
    let [banned, away] = [false, false]
    const revoked = () => (away ? Promise.reject(new KiteError('away', { type: 'disconnect' })) : banned)
    const [near, far] = await routers(count, { auth: () => 'ada', revoked, logLevel: 'critical' })
    const refused = next(
      await readyKite({ url: far.url, auth: { type: 'any', key: '' }, autoReconnect: false }),
      'close',
    )
    banned = away = true
    await expect(near.recheck()).rejects.toThrow('could not be checked')
    expect(far.connections).toHaveLength(1)
    away = false
    expect((await refused).message).toContain('revoked')
    await near.recheck()
  })

  it('recheck() takes back what authorize now refuses, and shows what it now allows', async () => {
    let open = true
    const [near, far] = await routers(count, { auth: byRole, authorize: ({ allowed }) => allowed || open })
    await readyKite({ url: far.url, auth: changing('plain', 'bob').auth, id: 'worker', methods: RIGHTS_METHODS })
    const me = await readyKite({ url: near.url, auth: changing('plain').auth })
    const events = []
    const { changes } = await me.kontrol.watchKites({ query: { id: 'worker' } })
    changes.on('register', () => events.push('+')).on('deregister', () => events.push('-'))
    const ticks = await me.peer('worker').remote.ticks()
    await ticks.next()
    open = false
    await far.recheck()
    await expect(async () => {
      for await (const _ of ticks);
    }).rejects.toMatchObject({ type: 'disconnect' })
    expect((await failure(me.peer('worker').remote.who())).type).toBe('peerNotFound')
    open = true
    await far.recheck()
    expect([(await me.peer('worker').remote.who()).username, events]).toEqual(['ada', ['+', '-', '+']])
  })
})

test.skipIf(lacks('nats-server'))('a router that was cut off from NATS checks when it is back', async () => {
  let banned = false
  const nats = await natsServer()
  const wire = await proxy(nats.url)
  const options = { auth: byRole, revoked: () => banned, logger() {} }
  const [near, far] = [
    await router({ ...options, cluster: { servers: nats.url, lease: 500 } }),
    await router({ ...options, cluster: { servers: wire.url, lease: 500 } }),
  ]
  await readyKite({ url: far.url, auth: { type: 'role', key: 'ada plain 600000' } })
  wire.down()
  banned = true
  await expect(near.recheck()).rejects.toThrow('cut off from NATS')
  expect(far.connections).toHaveLength(1)
  wire.up()
  await until(() => expect(far.connections).toEqual([]))
})

test('a renewal that loses a right loses the circuits that needed it, and a call to itself sees the new identity', async () => {
  const hub = await router({ auth: byRole, authorize: ({ allowed, identity }) => allowed || identity.role === 'admin' })
  await readyKite({ url: hub.url, auth: changing('plain', 'bob').auth, id: 'worker' })
  const mine = changing('admin')
  const me = await readyKite({ url: hub.url, auth: mine.auth, methods: RIGHTS_METHODS })
  await Promise.all([me.peer('worker').tell('kite.ping'), me.peer(me.id).remote.purge()])
  mine.role = 'plain'
  await until(() => expect(hub.stats().circuits).toBe(0))
  await until(async () => expect((await failure(me.peer(me.id).remote.purge())).type).toBe('permissionDenied'))
})

test('a hook that throws keeps its connection, and recheck() checks the rest and then rejects', async () => {
  let armed = false
  const revoked = ({ username }) => armed && (username === 'bob' || Promise.reject(new Error('no database')))
  const hub = await server({ auth: ({ key }) => ({ username: key }), revoked })
  for (const key of ['ada', 'bob']) await readyKite({ url: hub.url, auth: { type: 'name', key } })
  armed = true
  await expect(hub.recheck()).rejects.toThrow('no database')
  expect(hub.connections.map(({ identity }) => identity.username)).toEqual(['ada'])
})

describe('the gateway', () => {
  test('authorises each request', async () => {
    const rules = { see: true, call: true }
    const authorize = ({ action, identity }) => (identity.username === 'eve' ? (rules[action] ?? true) : undefined)
    const hub = await router({ keys, authorize, shared: ['ada'], gateway: true })
    await readyKite({ url: hub.url, auth: await kiteKeyOf(hub, 'ada'), name: 'math' })
    const token = await hub.issueToken('eve')
    const statuses = []
    for (const change of [{}, { call: false }, { see: false }, { see: true, call: true }]) {
      Object.assign(rules, change)
      if (change.see === false) await hub.recheck()
      statuses.push((await post(hub, '/api/math/kite.ping', token)).status)
    }
    expect(statuses).toEqual([200, 403, 404, 200])
  })

  test("ends a revoked token's event stream, and refuses its next request", async () => {
    let id
    const hub = await router({ keys, gateway: true, revoked: (asked) => asked.id === id })
    await readyKite({ url: hub.url, auth: await kiteKeyOf(hub, 'ada'), name: 'clock', methods: RIGHTS_METHODS })
    const [key, other] = [await hub.issueToken('ada'), await hub.issueToken('ada')]
    const headers = { authorization: `Bearer ${key}`, connection: 'close' }
    const response = await fetch(httpUrl(hub, '/api/clock/ticks'), { method: 'POST', headers })
    id = idOf({ key })
    await hub.recheck()
    expect(await response.text()).toMatch(/event: error\ndata: .*revoked/)
    expect((await post(hub, '/api/clock/who', key)).status).toBe(401)
    expect((await post(hub, '/api/clock/who', other)).status).toBe(200)
  })
})

describe('an older kite', () => {
  const login = (life) => ({ type: 'role', key: `ada plain ${life}` })

  test('stops being fed when its credentials expire', async () => {
    const fed = []
    const hub = await server({ auth: byRole, methods: { subscribe: (feed) => void fed.push(feed) } })
    const go = await goClient(hub.url)
    await go.tell('subscribe', [() => {}], login(200))
    expect(String((await once(go.socket, 'close'))[1])).toContain('expired')
    expect((await failure(fed[0]('news'))).type).toBe('disconnect')
  })

  test('that is idle may come back with fresh credentials, but is told nothing meanwhile', async () => {
    const hub = await server({ auth: byRole })
    const [back, told] = [await goClient(hub.url), await goClient(hub.url, { note: vi.fn() })]
    for (const go of [back, told]) await go.tell('kite.echo', [1], login(100))
    const last = hub.connections[1]
    await until(() => expect(last.identity.expiresAt).toBeLessThan(Date.now() - 50))
    expect((await back.tell('kite.echo', [2], login(60_000))).result).toBe(2)
    expect(await failure(last.kite.tell('note'))).toMatchObject({ type: 'disconnect', mayHaveRun: false })
  })

  test('is revoked too, and its renewal reaches the kites that it runs', async () => {
    let banned = false
    const hub = await router({ auth: byRole, revoked: ({ identity }) => banned && identity.role === 'guest' })
    await readyKite({ url: hub.url, auth: login(60_000), id: 'worker', methods: RIGHTS_METHODS })
    const go = await goClient(hub.url)
    const who = async (role) =>
      (await go.tell('run', [{ kiteId: 'worker', method: 'who' }], { type: 'role', key: `ada ${role} 60000` })).result
        .role
    expect([await who('admin'), await who('guest')]).toEqual(['admin', 'guest'])
    banned = true
    await Promise.all([hub.recheck(), once(go.socket, 'close')])
  })
})

test('one who may not register keeps no id from one who may', async () => {
  const hub = await router({
    keys,
    authorize: ({ action, identity }) => (action === 'register' ? identity.username === 'ada' : undefined),
  })
  const squatter = await readyKite({ url: hub.url, auth: await kiteKeyOf(hub, 'eve'), id: 'billing', register: false })
  const stopped = next(squatter, 'error')
  await kite({ url: hub.url, auth: await kiteKeyOf(hub, 'ada'), id: 'billing' }).ready()
  expect((await stopped).type).toBe('permissionDenied')
})

describe('a registration over HTTP', () => {
  async function registered(options) {
    const hub = await router({ keys, ...options })
    const body = JSON.stringify({ url: 'http://127.0.0.1:1/kite', kite: GO_KITE, auth: await kiteKeyOf(hub, 'ada') })
    expect((await request(hub, '/register', { method: 'POST', body })).status).toBe(200)
    return hub
  }

  test('is extended only from its own address, and only for so long', async () => {
    const hub = await registered()
    const path = `/heartbeat?id=${GO_KITE.id}`
    const foreign = httpRequest(httpUrl(hub, path), { localAddress: '127.0.0.2', agent: false }).end()
    expect(await text((await once(foreign, 'response'))[0])).toBe('registeragain')
    expect((await get(hub, path)).body).toBe('pong')
    vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 11 * 60_000)
    expect((await get(hub, path)).body).toBe('registeragain')
  })

  test('ends with its kite.key', async () => {
    const revoked = vi.fn(() => false)
    const hub = await registered({ revoked })
    revoked.mockReturnValue(true)
    await hub.recheck()
    expect(hub.stats().kites).toBe(0)
  })
})

test('nobody waits for a revoked worker to resume', async () => {
  const revoked = new Set()
  const hub = await router({
    auth: ({ key }) => ({ username: key }),
    authorize: () => true,
    revoked: ({ username }) => revoked.has(username),
  })
  const as = (key, more) => readyKite({ url: hub.url, auth: { type: 'name', key }, resumeWithin: 60_000, ...more })
  const [ada] = [await as('ada'), await as('bob', { name: 'worker' }), await as('eve', { name: 'worker' })]
  const broadcast = () => ada.peer({ name: 'worker', username: '*' }).broadcast('kite.ping')
  expect(await broadcast()).toHaveLength(2)
  revoked.add('eve')
  const [ended] = [
    new Promise((resolve) => ada.once('disconnect', (_, reason) => resolve(reason))),
    await hub.recheck(),
  ]
  expect((await ended).message).toContain('revoked')
  expect(await broadcast()).toMatchObject([{ value: 'pong', kite: { username: 'bob' } }])
})
