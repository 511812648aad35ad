import { expect, test, vi } from 'vitest'
import { request } from '../support/http.js'
import { failure, kite, router, server } from '../support/mesh.js'
import { as, TENANTS, tenantRouter } from '../support/tenants.js'
import { listenTo, publishAll } from '../support/topics.js'

const valuesIn = async (topic) => (await topic.history()).map(({ value }) => value)

test.each([
  ['a router', tenantRouter],
  ['a KiteServer', () => server({ ...TENANTS, operators: undefined })],
])('at %s, each tenant has its own messages, history, members and ids', async (_, start) => {
  const hub = await start()
  const keys = ['ada@acme', 'ada@globex', 'ada', 'services']
  const kites = await Promise.all(keys.map((key) => as(hub, key)))
  const ears = await Promise.all(kites.map((each, at) => listenTo(each, 'room', { presence: keys[at] })))
  const places = await Promise.all(kites.map((each, at) => each.topic('room').publish(keys[at], { id: '1' })))
  for (const [at, key] of keys.entries()) {
    await ears[at].hears([key])
    expect([await valuesIn(kites[at].topic('room')), ears[at].subscription.members.length]).toEqual([[key], 1])
  }
  const bob = await as(hub, 'bob@acme')
  await (await listenTo(bob, 'room', { after: places[1].cursor })).hears(['gap', 'ada@acme'])
  expect(await bob.tell('kite.topics')).toEqual([{ name: 'room', subscribers: 2, members: 1 }])
})

test("shared users and the listener name a tenant's topic, and nobody else can", async () => {
  const authorize = vi.fn(() => true)
  const hub = await tenantRouter({ topics: { authorize } })
  const [ada, api] = [await as(hub, 'ada@acme'), await as(hub, 'services')]
  const { hears } = await listenTo(ada)
  for (const host of [api, hub, ada]) await host.topic('room', { tenant: 'acme' }).publish(host.id)
  await hears([api.id, hub.id, ada.id])
  expect(authorize.mock.calls.map(([{ topic, tenant }]) => `${topic} ${tenant}`)).toEqual(Array(3).fill('room acme'))
  expect(await api.tell('kite.topics')).toMatchObject([{ name: 'room', tenant: 'acme' }])
  for (const key of ['eve@globex', 'eve', 'ops']) {
    const eve = await as(hub, key)
    const room = eve.topic('room', { tenant: 'acme' })
    for (const error of await Promise.all([room.publish(1), room.subscribe(), room.history()].map(failure)))
      expect(error).toMatchObject({ type: 'permissionDenied' })
    expect(await eve.tell('kite.topics')).toEqual([])
  }
  expect(await failure(api.topic('\0tenant "acme" room').publish(1))).toMatchObject({ type: 'argumentError' })
  await hub.topic('room', { tenant: 'acme' }).clear()
  expect(await valuesIn(ada.topic('room'))).toEqual([])
})

test('a tenant that is missing or means nothing is refused', async () => {
  const me = kite((await router()).url)
  for (const tenant of [undefined, '', '*']) expect(() => me.topic('room', { tenant })).toThrow("A topic's tenant")
  expect((await failure(me.topic('room', { tenant: 'acme' }).publish(1))).message).toContain('no tenants here')
})

test('the gateway keeps to the same borders', async () => {
  const hub = await tenantRouter({ gateway: true })
  await Promise.all(['acme', 'globex'].map((org) => as(hub, `agent@${org}`, { name: 'agent' })))
  const ask = (key, path, body) =>
    request(hub, path, { method: body ? 'POST' : 'GET', body, headers: { Authorization: `Bearer ${key}` } })
  await publishAll(await as(hub, 'ada@globex'), ['theirs'])
  await ask('ada@acme', '/kite/topics/room', '"ours"')
  await ask('services', '/kite/topics/room?tenant=acme', '"shared"')
  expect((await ask('bob@acme', '/kite/history/room')).body.messages.map(({ value }) => value)).toEqual([
    'ours',
    'shared',
  ])
  for (const path of ['/kite/history/room', '/kite/topics/room'])
    expect(await ask('ada@acme', `${path}?tenant=globex`)).toMatchObject({ status: 403 })
  expect((await ask('services', '/api/agent/who?tenant=globex', '[]')).body).toBe('agent@globex')
  expect(await ask('ada@acme', '/api/agent/who?tenant=globex', '[]')).toMatchObject({ status: 404 })
  for (const org of ['acme', 'globex'])
    expect((await ask(`ada@${org}`, '/api/agent/who', '[]')).body).toBe(`agent@${org}`)
})
