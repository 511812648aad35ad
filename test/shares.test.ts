import { describe, expect, test, vi } from 'vitest'
import { Selector } from '../src/kontrol/selector.js'
import { MemoryCap } from '../src/server/memory-cap.js'
import { MeteredLink } from '../src/server/metered-link.js'
import { Share } from '../src/server/share.js'
import { TurnClock } from '../src/server/turn-clock.js'
import { get, request } from './support/http.js'
import { failure, gate, kite, never, next, range, readyKite, router, server, until } from './support/mesh.js'
import { proxy } from './support/proxy.js'
import { as, auth } from './support/users.js'

describe('past maxBufferedBytes, the connection that holds the most goes, and the others stay', () => {
  test.each([
    ['answers that it does not read', (me) => range(40).map(() => me.remote.big().catch(() => {}))],
    ['arguments of calls that still run', (me, held) => range(40).map(() => me.remote.keep(held).catch(() => {}))],
    ['functions that it has passed', (me) => me.remote.store(range(8000).map(() => () => {})).catch(() => {})],
  ])('%s', async (kind, load) => {
    const [stored, released] = [[], gate()]
    const methods = {
      big: () => Buffer.alloc(200_000),
      keep: () => released.opened,
      store: (list) => stored.push(list),
    }
    const hub = await server({ auth, methods, maxBufferedBytes: 4e6, limits: { decodedBytes: 1e7 } })
    const wire = await proxy(hub.url)
    const [honest, greedy] = [await as(hub, 'ada'), await as(wire, 'eve', { autoReconnect: false })]
    const gone = new Promise((resolve) =>
      hub.on('disconnect', ({ identity }, { message }) => resolve([identity, message])),
    )
    if (kind.includes('not read')) wire.stall()
    load(greedy, Buffer.alloc(200_000))
    expect(await gone).toEqual([{ username: 'eve' }, expect.stringContaining('(maxBufferedBytes)')])
    expect(await honest.tell('kite.ping')).toBe('pong')
    await until(() => expect(hub.stats().heldBytes > 1e6).toBe(kind.includes('still run')))
    released.open()
    await until(() => expect(hub.stats().heldBytes).toBeLessThan(100_000))
    wire.cut()
  })
})

test('of many small holdings of one user and one large of another, the user who holds most loses', async () => {
  const [evicted, holders] = [[], new Set()]
  const cap = new MemoryCap(1000, holders, () => {})
  const add = (name, share, heldBytes) => holders.add({ share, heldBytes, evict: () => evicted.push(name) })
  const [ada, eve] = [{}, {}]
  add('ada', ada, 300)
  for (const n of range(8)) add(`eve ${n}`, eve, 100)
  cap.grew(1100)
  await until(() => expect(evicted).toEqual(['eve 7', 'eve 6']))
})

test('bodies that are still arriving count, and the largest is refused by name', async () => {
  const hub = await router({ auth, gateway: true, maxBufferedBytes: 4e6 })
  const body = new ReadableStream({ start: (sink) => sink.enqueue(Buffer.alloc(3_500_000, ' ')) })
  const options = { method: 'POST', body, duplex: 'half', headers: { authorization: 'Bearer eve' } }
  await request(hub, '/api/math/square', options).catch(() => {})
  expect(hub.stats().limitRefusals).toEqual({ maxBufferedBytes: 1 })
})

test("each HTTP request that fails when its user's kite in the gateway goes is counted", async () => {
  const hub = await router({ auth, gateway: true, maxBufferedBytes: 4e6 })
  const [wire, started] = [await proxy(hub.url), []]
  await as(wire, 'eve', { name: 'slow', methods: { wait: () => started.push(1) && never() } })
  const ask = (body) =>
    request(hub, '/api/slow/wait', { method: 'POST', body, headers: { authorization: 'Bearer eve' } })
  const asked = range(3).map(() => ask('1'))
  await until(() => expect(started).toHaveLength(3))
  wire.stall()
  // What the callee has not acknowledged is held by that kite.
  for (const _ of range(8)) ask(JSON.stringify(Array(20_000).fill(0.1))).catch(() => {})
  for (const { body } of await Promise.all(asked)) expect(JSON.stringify(body)).toContain('(maxBufferedBytes)')
  expect(hub.stats().limitRefusals.maxBufferedBytes).toBeGreaterThan(3)
  wire.cut()
})

describe('each user is bounded over all their connections, and another user is not', () => {
  const over = (name) => ({ type: 'requestLimitError', message: expect.stringContaining(`(perUser.${name})`) })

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

test("a kite's only lookup does not wait behind its user's other work, and later ones keep their order", async () => {
  const hub = await router({ auth })
  const me = await as(hub, 'ada')
  const held = gate()
  const { nextTurn } = TurnClock.prototype
  vi.spyOn(TurnClock.prototype, 'nextTurn').mockImplementation(function () {
    return this instanceof Share ? held.opened.then(() => nextTurn.call(this)) : nextTurn.call(this)
  })
  const order = []
  const asked = range(3).map((n) => me.kontrol.fetchKites().then(() => order.push(n)))
  await asked[0]
  expect(order).toEqual([0])
  held.open()
  await Promise.all(asked)
  expect(order).toEqual([0, 1, 2])
})

test.each([
  ['one', 1],
  ['so many that its link is not read', 20],
])('a kite is not taken for dead while its messages wait for a turn: %s', async (_, count) => {
  const hub = await server({ heartbeat: 1000 })
  const me = await readyKite({ url: hub.url })
  const pings = vi.spyOn(MeteredLink.prototype, 'send')
  const [held, { later }] = [gate(), TurnClock.prototype]
  vi.spyOn(TurnClock.prototype, 'start').mockReturnValue(false)
  vi.spyOn(TurnClock.prototype, 'later').mockImplementation(function (task) {
    held.opened.then(() => later.call(this, task))
  })
  const closed = vi.spyOn(MeteredLink.prototype, 'close')
  const answers = range(count).map(() => me.tell('kite.ping', Buffer.alloc(10_000)))
  await vi.waitFor(() => expect(pings.mock.calls.length + 5 * closed.mock.calls.length).toBeGreaterThan(2), 10_000)
  held.open()
  expect(closed).not.toHaveBeenCalled()
  expect(await Promise.all(answers)).toEqual(Array(count).fill('pong'))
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
