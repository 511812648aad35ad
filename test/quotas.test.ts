import { method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { partsOf } from '../src/kite/kite.js'
import { Selector } from '../src/kontrol/selector.js'
import { get, request } from './support/http.js'
import { refusal } from './support/limits.js'
import { failure, gate, kite, never, next, range, readyKite, router, server, until } from './support/mesh.js'
import { as, auth } from './support/users.js'

describe('each user is bounded over all their connections, and another user is not', () => {
  const over = (name) => refusal(`perUser.${name}`)

  test('connections', async () => {
    const hub = await router({ auth, operators: ['ada'], perUser: { connections: 2 } })
    const [first] = [await as(hub, 'eve'), await as(hub, 'eve')]
    expect(await failure(as(hub, 'eve', { autoReconnect: false }))).toMatchObject(over('connections'))
    await as(hub, 'ada')
    await first.close()
    await as(hub, 'eve')
    expect((await get(hub, '/metrics', { authorization: 'Bearer ada' })).body).toContain(
      'kitemesh_limit_refusals_total{limit="perUser.connections"} 1',
    )
  })

  test('watchers', async () => {
    const hub = await router({ auth, perUser: { watchers: 2 } })
    const [a, b, other] = [await as(hub, 'eve'), await as(hub, 'eve'), await as(hub, 'ada')]
    const [{ watcherID }] = [await a.kontrol.watchKites(), await b.kontrol.watchKites()]
    expect(await failure(b.kontrol.watchKites())).toMatchObject(over('watchers'))
    await other.kontrol.watchKites()
    await a.kontrol.cancelWatcher(watcherID)
    await until(() => b.kontrol.watchKites())
  })

  test('circuits', async () => {
    const hub = await router({ auth, perUser: { circuits: 1 } })
    const [a, b, c, d] = await Promise.all(['eve', 'eve', 'ada', 'ada'].map((user) => as(hub, user)))
    await a.peer(b.id).tell('kite.ping')
    expect(await failure(b.peer(a.id).tell('kite.ping'))).toMatchObject(over('circuits'))
    await c.peer(d.id).tell('kite.ping')
  })

  test('lookups', async () => {
    const slow = gate()
    const authorize = ({ action, identity }) =>
      action === 'see' && identity.username === 'eve' ? slow.opened : undefined
    const hub = await router({ auth, authorize, perUser: { lookups: 3 } })
    const [a, b, other] = [await as(hub, 'eve'), await as(hub, 'eve'), await as(hub, 'ada')]
    const waiting = range(3).map(() => a.kontrol.fetchKites())
    await a.tell('kite.ping')
    expect(await failure(b.kontrol.fetchKites())).toMatchObject(over('lookups'))
    expect(await other.kontrol.fetchKites()).toHaveLength(1)
    slow.open()
    await Promise.all(waiting)
  })
})

test('lookups are bounded on one connection', async () => {
  const slow = gate()
  const hub = await router({ auth, authorize: ({ action }) => (action === 'see' ? slow.opened : undefined) })
  const me = await as(hub, 'eve')
  const waiting = range(8192).map(() => me.kontrol.fetchKites())
  expect((await failure(me.kontrol.fetchKites())).message).toContain('(lookups)')
  slow.open()
  await Promise.all(waiting)
})

test("a lookup, a watcher and rope's methods never look at another user's kites", async () => {
  const hub = await router({ auth })
  const me = await as(hub, 'ada', { name: 'math', methods: { square() {} } })
  await me.kontrol.watchKites({ query: { name: 'math' } })
  const looked = vi.spyOn(Selector.prototype, 'matches')
  for (const _ of range(5)) await as(hub, 'eve', { name: 'math', methods: { square() {} } })
  for (const query of [{}, { name: 'math' }, { method: 'square' }, { version: '^1' }, { username: 'eve' }])
    expect(await me.kontrol.fetchKites({ query })).toHaveLength(query.username ? 0 : 1)
  expect((await me.tell('count')).total).toBe(1)
  expect(new Set(looked.mock.calls.map(([entry]) => entry.info.username))).toEqual(new Set(['ada']))
})

test('a user with most of maxConnections gives one up to a newcomer', async () => {
  const hub = await router({ auth, maxConnections: 3 })
  const crowd = [await as(hub, 'eve'), await as(hub, 'eve'), await as(hub, 'eve', { autoReconnect: false })]
  const lost = next(crowd[2], 'close')
  await as(hub, 'ada', { autoReconnect: false })
  expect((await lost).message).toContain('(maxConnections)')
  const late = kite({ url: hub.url, auth: { type: 'name', key: 'eve' }, autoReconnect: false, methods: { never } })
  expect((await failure(late.ready())).message).toContain('(maxConnections)')
})

test('a full listener names its limit, and still resumes a session', async () => {
  const hub = await server({ maxConnections: 1 })
  const first = await readyKite(hub.url)
  expect((await failure(readyKite({ url: hub.url, autoReconnect: false }))).message).toContain('(maxConnections)')
  partsOf(first).uplink.linked.relink('a test')
  await until(() => expect(hub.stats().resumptions).toBe(1))
})

test('a listener at maxConnections asks for a pause, and the kite gets in later', async () => {
  const hub = await server({ maxConnections: 1 })
  const first = await readyKite(hub.url)
  const late = kite(hub.url)
  expect(await next(late, 'error')).toMatchObject({ limit: 'maxConnections', cause: { retryAfter: 1000 } })
  await Promise.all([next(late, 'open'), first.close()])
  expect([await late.tell('kite.ping'), hub.stats().limitRefusals]).toEqual(['pong', { maxConnections: 1 }])
})

test('all without credentials are one user, and with authentication off each connection is its own', async () => {
  const perUser = { connections: 1 }
  const open = await server({ perUser })
  for (const _ of range(2)) await readyKite({ url: open.url, autoReconnect: false })
  const guarded = await server({ auth, perUser, methods: { hello: method({ auth: false }, () => 'hello') } })
  await readyKite(guarded.url)
  expect(await failure(readyKite({ url: guarded.url, autoReconnect: false }))).toMatchObject(
    refusal('perUser.connections'),
  )
})

test("a callee's limit is named in error.limit, through a router and at the gateway", async () => {
  const hub = await router({ gateway: true })
  const work = method({ concurrency: 1 }, never)
  await readyKite({ url: hub.url, name: 'busy', methods: { work }, limits: { queuedCalls: 1 } })
  const peer = kite(hub.url).peer({ name: 'busy' })
  const [, , third] = range(3).map(() => failure(peer.tell('work')))
  expect(await third).toMatchObject({ ...refusal('limits.queuedCalls'), isLocal: false })
  const { status, body } = await request(hub, '/api/busy/work', { method: 'POST' })
  expect([status, body.error]).toMatchObject([429, refusal('limits.queuedCalls')])
})
