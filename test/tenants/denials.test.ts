import { method } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { get } from '../support/http.js'
import { failure } from '../support/mesh.js'
import { as, auth, denialsOf, dialAs, tenantRouter } from '../support/tenants.js'

test('a call across the border looks to its caller like no kite, and tells the operator which rule refused', async () => {
  const logger = vi.fn()
  const hub = await tenantRouter({
    logger,
    authorize: ({ action, target, allowed }) => allowed && (action === 'register' || target.id !== 'locked'),
  })
  await Promise.all([as(hub, 'agent@globex', { id: 'theirs' }), as(hub, 'agent@acme', { id: 'locked' })])
  const [ada, denials] = [await as(hub, 'ada@acme'), denialsOf(hub)]
  const messages = []
  for (const id of ['theirs', 'locked', 'nobody'])
    messages.push((await failure(ada.peer(id).tell('who'))).message.replace(id, '…'))
  expect(new Set(messages).size).toBe(1)
  const asked = { action: 'see', user: 'ada', tenant: 'acme', kite: ada.id }
  expect(denials).toEqual([
    { ...asked, at: expect.any(Date), rule: 'tenant', target: 'theirs' },
    { ...asked, at: expect.any(Date), rule: 'authorize', target: 'locked' },
  ])
  expect(logger).toHaveBeenCalledWith('notice', expect.stringMatching(/^Denied .*user="ada".*rule="tenant"/), {
    ...asked,
    rule: 'tenant',
    target: 'theirs',
  })
  expect((await get(hub, '/metrics', { Authorization: 'Bearer ops' })).body).toContain(
    'kitemesh_denials_total{rule="tenant"} 1',
  )
})

test('each other rule raises a denial too', async () => {
  const hub = await tenantRouter({
    auth: (given) => given.key !== 'wrong' && auth(given),
    revoked: ({ username }) => username === 'fired',
    authorize: ({ action, kite, allowed }) =>
      allowed && (action === 'register' ? kite.name !== 'reserved' : action !== 'call'),
    topics: { authorize: ({ action }) => action === 'subscribe' },
    methods: { wipe: method({ auth: () => false }, () => {}) },
  })
  const [ada, bob, denials] = [await as(hub, 'ada@acme'), await as(hub, 'bob@acme'), denialsOf(hub)]
  for (const [key, more] of [['wrong'], ['fired@acme'], ['eve', { name: 'reserved' }], ['eve', { username: 'ada' }]])
    await failure(dialAs(hub, key, { ...more, id: key, logger() {} }).ready())
  await failure(ada.peer(bob.id).tell('who'))
  await failure(ada.topic('news').publish(1))
  await failure(ada.topic('news', { tenant: 'globex' }).subscribe())
  await failure(ada.tell('wipe'))
  await get(hub, '/metrics', { Authorization: 'Bearer ada@acme' })
  expect(denials).toMatchObject([
    { rule: 'auth', action: 'login', kite: 'wrong', reason: 'The credentials were refused' },
    { rule: 'revoked', user: 'fired', tenant: 'acme' },
    { rule: 'authorize', action: 'register', user: 'eve' },
    { rule: 'auth', user: 'eve', reason: expect.stringContaining('calls itself') },
    { rule: 'authorize', action: 'call', target: bob.id },
    { rule: 'topics.authorize', action: 'publish', topic: 'news' },
    { rule: 'tenant', action: 'subscribe', topic: 'news' },
    { rule: 'method', method: 'wipe' },
    { rule: 'operators', action: 'metrics' },
  ])
  expect(hub.stats().denials).toMatchObject({ auth: 2, authorize: 2, method: 1 })
})

test("a hook's failure is logged with its stack, and with what was asked", async () => {
  const [logger, error] = [vi.fn(), new Error('no database')]
  const fail = ({ action }) => action === 'register' || Promise.reject(error)
  const hub = await tenantRouter({ logger, authorize: fail, topics: { authorize: fail } })
  const ada = await as(hub, 'ada@acme', { id: 'tab', timeout: 200 })
  await Promise.all([ada.kontrol.fetchKites(), ada.topic('news').publish(1)].map(failure))
  const who = { user: 'ada', tenant: 'acme', kite: 'tab', error }
  for (const asked of [
    { rule: 'authorize', action: 'see', target: 'tab' },
    { rule: 'topics.authorize', action: 'publish', topic: 'news' },
  ])
    expect(logger).toHaveBeenCalledWith('error', expect.stringMatching(/no database.* \| at .*denials\.test/), {
      ...who,
      ...asked,
    })
})
