import { method } from 'kitemesh'
import { memoryPair } from 'kitemesh/testing'
import { describe, expect, test, vi } from 'vitest'
import { httpUrl } from '../support/http.js'
import { errorLog } from '../support/log.js'
import { failure, gate, kite, readyKite, router, server, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

const role = method((ctx) => ctx.identity.role)

/** A site's table of logins, and a browser's cookie. */
function site() {
  const logins = new Map([['first', { username: 'ada', role: 'admin' }]])
  const auth = vi.fn((_, { headers }) => structuredClone(logins.get(headers.get('cookie'))))
  return { logins, auth, page: { auth: { type: 'cookie' }, headers: { cookie: 'first' } } }
}

describe('recheck asks auth again', () => {
  test('and a user who has logged out can do nothing more', async () => {
    const { logins, auth, page } = site()
    const hub = await server({ auth, methods: { role } })
    const ada = await readyKite({ url: hub.url, ...page })
    logins.clear()
    await hub.recheck()
    expect((await failure(ada.tell('role'))).type).toBe('authenticationError')
    expect(hub.stats().methods).toEqual({})
  })

  test('and a role that was taken away is gone at a relayed callee', async () => {
    const { logins, auth, page } = site()
    const hub = await router({ auth })
    await readyKite({ url: hub.url, id: 'worker', methods: { role }, ...page })
    const worker = kite({ url: hub.url, ...page }).peer('worker')
    expect(await worker.tell('role')).toBe('admin')
    logins.get('first').role = 'guest'
    await hub.recheck()
    expect(await worker.tell('role')).toBe('guest')
  })

  test('and no call fails for a cookie that has been replaced', async () => {
    const { logins, auth, page } = site()
    const slow = gate()
    const hub = await server({ auth, methods: { role, slow: () => slow.opened } })
    const ada = await readyKite({ url: hub.url, ...page })
    const running = ada.tell('slow')
    logins.clear()
    logins.set('second', { username: 'ada', role: 'guest' })
    page.headers.cookie = 'second'
    await hub.recheck()
    slow.open('done')
    expect([await running, await ada.tell('role')]).toEqual(['done', 'guest'])
  })

  test.each(['resumes', 'wraps a transport'])('nor for a one-time ticket of a kite that %s', async (how) => {
    const tickets = new Map()
    let [issued, current] = [0, 'admin']
    const issue = () => tickets.set(`ticket ${++issued}`, current) && { type: 'ticket', key: `ticket ${issued}` }
    const redeem = ({ key }) => {
      const given = tickets.get(key)
      return tickets.delete(key) && { username: 'ada', role: given }
    }
    const slow = gate()
    const hub = await server({ auth: redeem, methods: { role, slow: () => slow.opened } })
    const [near, far] = memoryPair()
    if (how !== 'resumes') hub.accept(far)
    const ada = await readyKite({ auth: issue, ...(how === 'resumes' ? { url: hub.url } : { transport: near }) })
    const running = ada.tell('slow')
    current = 'guest'
    await hub.recheck()
    slow.open('done')
    expect([await running, await ada.tell('role'), issued]).toEqual(['done', 'guest', 2])
  })

  test('and an event stream of a user who has logged out ends', async () => {
    const { logins, auth } = site()
    const hub = await router({ auth, gateway: true, topics: true })
    const response = await fetch(httpUrl(hub, '/kite/topics/news'), {
      headers: { cookie: 'first', connection: 'close' },
    })
    logins.clear()
    await hub.recheck()
    expect(await response.text()).toContain('no longer accepted')
  })
})

test('auth is asked again every ten minutes, unless the identity has an expiry', async () => {
  vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'], shouldAdvanceTime: true })
  const users = { ada: { role: 'admin' }, bob: { role: 'admin', expiresAt: Date.now() + 3_600_000 } }
  const hub = await server({ auth: ({ key }) => ({ username: key, ...users[key] }), methods: { role }, heartbeat: 0 })
  const kites = await Promise.all(
    ['ada', 'bob'].map((key) => readyKite({ url: hub.url, auth: { type: 'name', key }, heartbeat: 0 })),
  )
  const roles = () => Promise.all(kites.map((each) => each.tell('role')))
  for (const next of ['editor', 'guest']) {
    users.ada.role = users.bob.role = next
    await vi.advanceTimersByTimeAsync(10 * 60_000)
    expect(await roles()).toEqual([next, 'admin'])
  }
  await Promise.all([hub, ...kites].map((each) => each.close()))
})

describe.skipIf(lacks('nats-server'))('recheck in a cluster', () => {
  test('rejects, naming what it could not reach, until that is back', async () => {
    const nats = await natsServer()
    const wire = await proxy(nats.url)
    const join = (servers) => router({ cluster: { servers, lease: 1000 }, ...errorLog().options })
    const [near, far] = [await join(nats.url), await join(wire.url)]
    const whole = () => until(() => expect([near, far].map((hub) => hub.stats().routers)).toEqual([2, 2]))
    await whole()
    await near.recheck()

    wire.down()
    await expect(near.recheck()).rejects.toThrow(`cut off from NATS: ${far.url}`)
    await expect(near.recheck()).rejects.toThrow(far.url)
    await expect(far.recheck()).rejects.toThrow('NATS is out of reach')

    wire.up()
    await whole()
    await near.recheck()
    await far.close()
    await near.recheck()
  })
})

test.each([
  ['a server', server, (page) => page],
  ['a peer', router, (page) => page.peer('worker')],
])('a call that waits for %s does not run as the user who signs in meanwhile', async (_, listen, calleeOf) => {
  const saved = []
  const methods = { save: method((ctx) => void saved.push(ctx.identity.username)) }
  const hub = await listen({
    auth: ({ key }) => ({ username: key }),
    methods,
    ...(listen === router && { authorize: () => true }),
  })
  await readyKite({ url: hub.url, id: 'worker', methods, auth: { type: 'name', key: 'worker' } })
  const [wire, login] = [await proxy(hub.url), { type: 'name', key: 'ada' }]
  const page = await readyKite({ url: wire.url, auth: () => login })
  await calleeOf(page).tell('save')
  wire.down()
  await until(() => expect(page.state).toBe('reconnecting'))
  for (const each of hub.connections) if (each.identity.username === 'ada') each.close()
  const waiting = failure(calleeOf(page).tell('save'))
  login.key = 'bob'
  wire.up()
  expect(await waiting).toMatchObject({ type: 'authenticationError', mayHaveRun: false })
  await calleeOf(page).tell('save')
  expect(saved).toEqual(['ada', 'bob'])
})

describe.each([
  ['a server', server],
  ['a relayed worker', router],
])('calls that are queued at %s', (_, listen) => {
  async function queued() {
    const { logins, auth, page } = site()
    const [first, started] = [gate(), []]
    const spec = { concurrency: 1, auth: ({ identity }) => identity.role === 'admin' }
    const methods = { work: method(spec, (_, index) => started.push(index) && first.opened) }
    const hub = await listen({ auth, methods, ...errorLog().options })
    logins.set('worker', { username: 'ada' })
    const worker = await readyKite({
      url: hub.url,
      id: 'worker',
      methods,
      ...page,
      headers: { cookie: 'worker' },
      ...errorLog().options,
    })
    const ada = await readyKite({ url: hub.url, resumeWithin: 3000, ...page, ...errorLog().options })
    const [to, callee] = listen === router ? [ada.peer('worker'), worker] : [ada, hub]
    const calls = Promise.allSettled([0, 1].map((index) => to.tell('work', index)))
    to.send('work', 2)
    await until(() => expect(callee.stats().runningCalls).toBe(3))
    const finish = async () => {
      await hub.recheck()
      await worker.tell('kite.ping')
      first.open()
      await calls
      await until(() => expect(callee.stats().runningCalls).toBe(0))
      return started
    }
    return { logins, page, finish }
  }

  test('do not start after a logout', async () => {
    const { logins, finish } = await queued()
    logins.delete('first')
    expect(await finish()).toEqual([0])
  })

  test('do not start once their role is gone', async () => {
    const { logins, finish } = await queued()
    logins.get('first').role = 'guest'
    expect(await finish()).toEqual([0])
  })

  test('go on for a user whose cookie has been replaced', async () => {
    const { logins, page, finish } = await queued()
    logins.set('second', logins.get('first')).delete('first')
    page.headers.cookie = 'second'
    expect(await finish()).toEqual([0, 1, 2])
  })
})
