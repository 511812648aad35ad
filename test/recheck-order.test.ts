import { KiteError } from 'kitemesh'
import { expect, onTestFinished, test, vi } from 'vitest'
import { GO_KITE } from './support/go-like.js'
import { request } from './support/http.js'
import { failure, gate, never, next, range, router, until } from './support/mesh.js'
import { as, auth } from './support/users.js'

const away = () => Promise.reject(new KiteError('away', { type: 'disconnect' }))

/** The ways to be at a router. */
const PRESENCES = {
  connections: (hub, user) => as(hub, user),
  async 'event streams'(hub, user) {
    const stop = new AbortController()
    onTestFinished(() => stop.abort())
    const url = new URL('/kite/topics/news', hub.url.replace('ws', 'http'))
    const { body } = await fetch(url, { headers: { authorization: `Bearer ${user}` }, signal: stop.signal })
    body.pipeTo(new WritableStream()).catch(() => {})
  },
  registrations(hub, user, n) {
    const kite = { ...GO_KITE, id: `${user}-${n}` }
    const body = JSON.stringify({ url: 'ws://127.0.0.1:1/kite', kite, auth: { type: 'name', key: user } })
    return request(hub, '/register', { method: 'POST', body })
  },
}

test.each(Object.entries(PRESENCES))("one user's many %s do not put off another's revocation", async (_, arrive) => {
  const [revoked, answered] = [vi.fn(() => false), gate()]
  const hub = await router({ auth, revoked, gateway: true, topics: true })
  const present = () => hub.stats().kites + hub.stats().subscriptions
  for (const n of range(141)) await arrive(hub, n === 70 ? 'eve' : 'ada', n)
  expect(present()).toBe(141)
  revoked.mockClear().mockImplementation(({ username }) => username === 'eve' || answered.opened.then(() => false))
  const checked = hub.recheck()
  await until(() => expect(present()).toBe(140))
  // Eve's, and then 64 of Ada's.
  expect(revoked).toHaveBeenCalledTimes(65)
  answered.open()
  await checked
  expect(present()).toBe(140)
})

test.each([
  ['fails', away],
  ['hangs', never],
])('a question that %s shields no other circuit or subscription of its connection', async (_, stuck) => {
  let strict = false
  const judge = (name) => !strict || (name === 'first' && stuck())
  const authorize = ({ action, target }) => action === 'register' || judge(action === 'see' ? 'first' : target.id)
  const hub = await router({ auth, authorize, topics: { authorize: ({ topic }) => judge(topic) }, logLevel: 'error' })
  const me = await as(hub, 'eve')
  for (const id of ['first', 'second']) {
    await as(hub, 'eve', { id })
    await me.peer(id).tell('kite.ping')
    await me.topic(id).subscribe()
  }
  expect(hub.stats()).toMatchObject({ circuits: 2, subscriptions: 2 })
  strict = true
  hub.recheck().catch(() => {})
  await until(() => expect(hub.stats()).toMatchObject({ circuits: 1, subscriptions: 1 }))
})

test('a watcher outlasts one failure of authorize, and so does its connection', async () => {
  const see = vi.fn(() => true)
  const hub = await router({ auth, authorize: ({ action }) => action !== 'see' || see(), logLevel: 'error' })
  const [me, closed, registered] = [await as(hub, 'ada'), vi.fn(), []]
  const { changes } = await me.kontrol.watchKites({ query: { name: 'worker' } })
  me.on('close', closed)
  changes.on('register', (kite) => registered.push(kite))
  see.mockImplementationOnce(away)
  await as(hub, 'ada', { name: 'worker' })
  await until(() => expect(registered).toHaveLength(1))
  expect(closed).not.toHaveBeenCalled()
})

test('a watcher whose hook goes on failing loses its connection, and watches afresh', async () => {
  const see = vi.fn(() => true)
  const hub = await router({ auth, authorize: ({ action }) => action !== 'see' || see(), logLevel: 'error' })
  const [me, registered] = [await as(hub, 'ada'), []]
  const { changes } = await me.kontrol.watchKites({ query: { name: 'worker' } })
  const closed = next(me, 'close')
  changes.on('register', (kite) => registered.push(kite))
  see.mockImplementation(away)
  await as(hub, 'ada', { name: 'worker' })
  await closed
  expect(registered).toEqual([])
  see.mockImplementation(() => true)
  await until(() => expect(registered).toHaveLength(1))
})

test('a recheck that waits for a hook is over when its listener has closed', async () => {
  const revoked = vi.fn(() => false)
  const hub = await router({ auth, revoked })
  await as(hub, 'ada')
  revoked.mockImplementation(never)
  const checked = hub.recheck()
  await hub.close()
  await expect(checked).resolves.toBeUndefined()
})

test('a denial that authorize throws refuses in a recheck too', async () => {
  const authorize = vi.fn(() => true)
  const hub = await router({ auth, topics: { authorize }, logLevel: 'error' })
  const news = await (await as(hub, 'ada')).topic('news').subscribe()
  authorize.mockRejectedValue(new KiteError('not a member', { type: 'permissionDenied' }))
  await hub.recheck()
  expect(await failure(news[Symbol.asyncIterator]().next())).toMatchObject({ type: 'permissionDenied' })
})
