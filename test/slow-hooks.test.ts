import { KiteError } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { Exchange } from '../src/gateway/exchange.js'
import { Rights } from '../src/rights/rights.js'
import { pastLimit } from '../src/wire/limits.js'
import { GO_KITE } from './support/go-like.js'
import { request } from './support/http.js'
import { failure, gate, never, readyKite, router, until } from './support/mesh.js'
import { byRole, changing } from './support/rights.js'
import { as, auth } from './support/users.js'

const ask = (hub, method, path, { body, ...headers } = {}) =>
  request(hub, path, { method, body, headers: { authorization: 'Bearer eve', ...headers } })
const register = (hub) => {
  const body = JSON.stringify({ url: 'ws://127.0.0.1:1/kite', kite: GO_KITE, auth: { type: 'name', key: 'eve' } })
  return ask(hub, 'POST', '/register', { body })
}

/** A hook that reads its answer at once. Once it is `armed`, the first that it reads stays on its way until `arrive`. */
function lagging(read, about = () => true) {
  const [asked, arrival] = [gate(), gate()]
  const lag = { armed: false, asked: asked.opened, arrive: arrival.open }
  lag.hook = (question) => {
    const answer = read(question)
    if (!lag.armed || !about(question)) return answer
    lag.armed = false
    asked.open()
    return arrival.opened.then(() => answer)
  }
  return lag
}

describe('an answer that was on its way during a recheck lets nobody in', () => {
  const refused = (status) => async (answer) => expect((await answer).status).toBe(status)
  const rejected = (type) => async (answer) => expect(await failure(answer)).toMatchObject({ type })
  const call = (hub) => ask(hub, 'POST', '/api/worker/work')
  const listen = (hub) => ask(hub, 'GET', '/kite/topics/news')

  test.each([
    ['revoked', 'a call to the gateway', call, refused(401)],
    ['revoked', 'an event stream', listen, refused(401)],
    ['revoked', 'a registration over HTTP', register, refused(401)],
    ['register', 'a registration over HTTP', register, refused(401)],
    ['call', 'a call to the gateway', call, refused(403)],
    ['call', 'a circuit', (_, me) => me.peer({ name: 'worker' }).tell('work'), rejected('permissionDenied')],
    ['subscribe', 'an event stream', listen, refused(403)],
    ['publish', 'a message', (_, me) => me.topic('news').publish(1), rejected('permissionDenied')],
  ])('%s, about %s', async (kind, _, attempt, check) => {
    let banned = false
    const [work, about] = [vi.fn(), ({ action }) => action === kind]
    const lag = kind === 'revoked' ? lagging(() => banned) : lagging((asked) => !(banned && about(asked)), about)
    const hooks =
      kind === 'revoked'
        ? { revoked: lag.hook, topics: true }
        : { authorize: lag.hook, topics: { authorize: lag.hook } }
    const hub = await router({ auth, gateway: true, ...hooks })
    const [me] = [await as(hub, 'eve'), await as(hub, 'eve', { name: 'worker', methods: { work } })]
    lag.armed = true
    const answer = attempt(hub, me)
    await lag.asked
    banned = true
    await hub.recheck()
    lag.arrive()
    await check(answer)
    expect(work).not.toHaveBeenCalled()
  })
})

test.each([
  ['revoked', 'authenticationError', (hub) => hub.recheck()],
  ['evicted', 'requestLimitError', (_, exchange) => exchange.evict(pastLimit('maxBufferedBytes', 'No room'))],
])('a gateway call that is %s after it has left may have run', async (_, type, stop) => {
  const [work, revoked] = [vi.fn(never), vi.fn(() => false)]
  const left = vi.spyOn(Exchange.prototype, 'commit')
  const hub = await router({ auth, revoked, gateway: true })
  await as(hub, 'eve', { name: 'worker', methods: { work } })
  const answer = ask(hub, 'POST', '/api/worker/work')
  await until(() => expect(work).toHaveBeenCalled())
  revoked.mockImplementation(() => true)
  await stop(hub, left.mock.contexts[0])
  expect((await answer).body.error).toMatchObject({ type, mayHaveRun: true })
})

test.each(['/api/worker/work', '/kite/topics/news'])('Kite-Timeout covers the wait for authorize: %s', async (path) => {
  const [work, released] = [vi.fn(), gate()]
  const authorize = ({ action }) => action === 'register' || released.opened.then(() => true)
  const hub = await router({ auth, authorize, topics: { authorize }, gateway: true })
  await as(hub, 'eve', { name: 'worker', methods: { work } })
  const { status, body } = await ask(hub, 'POST', path, { body: '1', 'kite-timeout': '50' })
  expect([status, body.error.mayHaveRun]).toEqual([504, false])
  released.open()
  expect((await ask(hub, 'POST', '/api/worker/work')).status).toBe(200)
  expect([work.mock.calls.length, hub.stats().published]).toEqual([1, 0])
})

test('a hook has 30 s to answer', async () => {
  vi.useFakeTimers()
  const rights = new Rights({}, [])
  const failed = failure(rights.ask(never))
  await vi.advanceTimersByTimeAsync(30_000)
  expect(await failed).toMatchObject({ type: 'timeout' })
  expect(rights.ask(() => 'at once')).toBe('at once')
})

test('an answer that rechecks overtake twice gets through, and a later check takes back what it allowed', async () => {
  let [storming, banned] = [2, false]
  const authorize = async ({ action }) => {
    const answer = !banned
    if (action === 'call' && storming-- > 0) {
      banned = !storming
      await hub.recheck()
    }
    return action !== 'call' || answer
  }
  const hub = await router({ auth, authorize })
  const [me, worker] = [await as(hub, 'eve'), await as(hub, 'eve')]
  expect(await me.peer(worker.id).tell('kite.ping')).toBe('pong')
  expect(banned).toBe(true)
  await until(() => expect(hub.stats().circuits).toBe(0))
})

test('lesser rights take hold though a hook fails just as they come', async () => {
  const [mine, failed] = [changing('admin'), gate()]
  let away = true
  const admin = ({ identity }) => identity.role === 'admin'
  const subscribing = (question) => {
    if (admin(question) || !away) return admin(question)
    failed.open()
    throw new KiteError('away', { type: 'disconnect' })
  }
  const authorize = (question) => question.action !== 'call' || admin(question)
  const hub = await router({ auth: byRole, authorize, topics: { authorize: subscribing }, logLevel: 'error' })
  const worker = await readyKite({ url: hub.url, auth: changing('admin').auth })
  const me = await readyKite({ url: hub.url, auth: mine.auth })
  await me.peer(worker.id).tell('kite.ping')
  await me.topic('news').subscribe()
  mine.role = 'plain'
  await failed.opened
  await until(() => expect(hub.stats()).toMatchObject({ circuits: 0, subscriptions: 1 }))
  away = false
  await until(() => expect(hub.stats().subscriptions).toBe(0))
})

test('what revoked throws is logged, and is not shown to the client', async () => {
  const [cause, logger] = [new Error('password failed for mesh_db'), { error: vi.fn() }]
  const hub = await router({ auth, logger, revoked: () => Promise.reject(cause) })
  const { type, message } = await failure(as(hub, 'eve', { autoReconnect: false }))
  expect([type, message.includes('mesh_db')]).toEqual(['disconnect', false])
  expect(logger.error.mock.calls.flat().join()).toContain(cause.message)
})
