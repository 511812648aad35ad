import { method } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { GO_KITE, goClient } from './support/go-like.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { failure, kite, readyKite, router, until } from './support/mesh.js'
import { ropeNode } from './support/old.js'

const square = () => ({ square: (x, done) => done(null, x * x) })
const registered = (hub, count) => until(() => expect(hub.stats().kites).toBe(count))

test('old nodes and native kites call each other, through run and through peer()', async () => {
  const hub = await router()
  const elder = ropeNode(hub.url, 'elder', { ...square(), count: (tick, done) => done(null, void tick(1)) })
  const other = ropeNode(hub.url, 'other', {})
  const native = await readyKite({ url: hub.url, methods: { greet: method((ctx, word) => `${word} ${ctx.kite.id}`) } })
  await registered(hub, 3)
  const tick = vi.fn()
  expect(await other.tell('run', { kiteId: elder.id, method: 'square', args: [2] })).toBe(4)
  expect(await other.tell('run', { method: 'greet', args: 'hi' })).toBe(`hi ${other.id}`)
  expect(await native.tell('run', { method: 'square', args: [3] })).toBe(9)
  expect(await native.peer({ name: 'elder' }).remote.square(4)).toBe(16)
  await native.peer(elder.id).remote.count(tick)
  expect(tick.mock.calls).toEqual([[1]])
  expect((await failure(native.peer(elder.id).remote.square(new Map()))).message).toContain('takes only JSON')
  expect((await failure(other.tell('run', { method: 'rope.identify' }))).type).toBe('permissionDenied')
  expect((await failure(other.tell('run', { method: 'missing' }))).type).toBe('peerNotFound')
  expect(await other.tell('history', { skip: 2, limit: 3 })).toMatchObject([
    { from: native.id, to: elder.id, method: 'square', time: expect.any(Number) },
    { from: native.id, to: elder.id, method: 'square' },
    { from: other.id, to: native.id, method: 'greet' },
  ])
  expect(hub.connections).toHaveLength(3)
  elder.disconnect()
  await registered(hub, 2)
})

test('query and count know each kind of node', async () => {
  const hub = await router()
  const elder = ropeNode(hub.url, 'elder', square())
  const identified = vi.fn()
  const node = (id, more) =>
    goClient(hub.url, {
      'rope.identify': () => ({ kiteInfo: { ...GO_KITE, id }, api: ['add'], ...more }),
      'rope.identified': identified,
    })
  await node('go')
  await node('tab', { useragent: 'Mozilla/5.0 AppleWebKit/537.36 Chrome/63.0 Safari/537.36' })
  await until(() => expect(identified).toHaveBeenCalledTimes(2))
  await registered(hub, 3)
  expect(identified.mock.calls.map(([{ id }]) => id).sort()).toEqual(['go', 'tab'])
  expect(await elder.tell('count')).toMatchObject({ total: 3, js: 1, go: 1, chrome: 1, safari: 0 })
  expect(await elder.tell('query', { method: 'square' })).toEqual([
    {
      id: elder.id,
      api: ['square'],
      signatures: { square: 'Object, Function' },
      connectedFrom: '127.0.0.1',
      kiteInfo: elder.getKiteInfo(),
      type: 'js',
    },
  ])
})

test('a subscriber hears of nodes and calls, until it unsubscribes', async () => {
  const hub = await router()
  const events = []
  const listener = ropeNode(hub.url, 'listener', {
    'rope.notify': ({ event, kiteInfo, data }) => void events.push(`${event} ${kiteInfo?.name ?? data.method}`),
  })
  await registered(hub, 1)
  for (const event of ['node.added', 'node.removed', 'node.exec'])
    expect(await listener.tell('subscribe', event)).toContain(event)
  const native = await readyKite({ url: hub.url, name: 'native' })
  await listener.tell('run', { kiteId: native.id, method: 'kite.ping' })
  await listener.tell('unsubscribe', 'node.added')
  await readyKite(hub.url)
  expect((await failure(native.tell('subscribe', 'node.added'))).message).toContain('must offer rope.notify')
  await native.close()
  await until(() => expect(events).toEqual(['node.added native', 'node.exec kite.ping', 'node.removed native']))
})

test('rope is under the same authorisation', async () => {
  const hub = await router({ keys })
  const [ada, bob] = await Promise.all(['ada', 'bob'].map((user) => kiteKeyOf(hub, user)))
  const handler = vi.fn((ctx) => ctx.identity.username)
  const native = await readyKite({ url: hub.url, auth: ada, methods: { who: method(handler) } })
  const [adas, bobs, stranger] = [ada, bob, undefined].map((auth) => ropeNode(hub.url, 'node', square(), { auth }))
  const token = await hub.issueToken('ada')
  const byToken = await goClient(hub.url, { 'rope.identify': () => ({ kiteInfo: GO_KITE, api: [], token }) })
  const run = { kiteId: native.id, method: 'who' }
  expect((await failure(stranger.tell('run', run))).type).toBe('authenticationError')
  expect((await failure(bobs.tell('run', run))).type).toBe('peerNotFound')
  expect(handler).not.toHaveBeenCalled()
  expect(await adas.tell('run', run)).toBe('ada')
  await registered(hub, 4)
  expect((await byToken.tell('run', [run])).result).toBe('ada')
  expect([(await bobs.tell('count')).total, await bobs.tell('history'), (await adas.tell('history')).length]).toEqual([
    1,
    [],
    2,
  ])
  expect((await failure(kite({ url: hub.url, auth: bob }).peer(adas.id).remote.square(2))).type).toBe('peerNotFound')
})
