import { KiteServer, Router } from 'kitemesh'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { Request } from '../../src/calls/request.js'
import { partsOf } from '../../src/kite/kite.js'
import { Reader } from '../../src/wire/reader.js'
import { failure, gate, kite, listening, next, range, readyKite, router, server, until } from '../support/mesh.js'
import { startScript } from '../support/process.js'
import { proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

const auth = ({ key }) => ({ username: key })
const as = (url, key, more) => readyKite({ url, name: key, auth: { type: 'name', key }, ...more })

describe.each([Router, KiteServer])('at a $name', (Class) => {
  test('each subscriber gets each message once, in order, the publisher and the listener too', async () => {
    const hub = await listening(Class, { topics: true })
    const [ada, bob] = [kite(hub.url), kite(hub.url)]
    const ears = await Promise.all([ada, bob, hub].map((host) => listenTo(host)))
    const elsewhere = await listenTo(bob, 'other')
    await publishAll(ada, range(3000))
    await hub.topic('room').publish(new Map([[1, new Date(5)]]))
    for (const { hears } of ears) await hears([...range(3000), new Map([[1, new Date(5)]])])
    expect([elsewhere.heard, hub.stats()]).toMatchObject([[], { topics: 2, subscriptions: 4, published: 3001 }])
  })

  test('with authentication, topics are closed until the option opens them', async () => {
    const room = (await as((await listening(Class, { auth })).url, 'ada')).topic('room')
    for (const call of [room.publish(1), room.subscribe()])
      expect(await failure(call)).toMatchObject({
        type: 'permissionDenied',
        message: expect.stringContaining('topics: true'),
      })
  })
})

test('a KiteServer needs the option even with authentication off, and a Router does not', async () => {
  expect(
    await failure(
      kite((await server()).url)
        .topic('a')
        .publish(1),
    ),
  ).toMatchObject({ type: 'permissionDenied' })
  await kite((await router()).url)
    .topic('a')
    .publish(1)
})

test('the listener decodes no value', async () => {
  const me = await readyKite((await router()).url)
  const read = vi.spyOn(Reader.prototype, 'value')
  await me.topic('room').publish({ inside: 'needle' })
  expect(read.mock.results.map(({ value }) => value)).not.toContain('needle')
})

test('a name is any text of up to 256 characters, and a value is data', async () => {
  const me = kite((await router()).url)
  for (const name of ['a b.*.>\r\n', '😀'.repeat(256), '\ud800', '__proto__']) {
    const { hears } = await listenTo(me, name)
    await me
      .topic(name)
      .publish(name)
      .then(() => hears([name]))
  }
  for (const name of ['', 'x'.repeat(257), 5]) expect(() => me.topic(name)).toThrow('1 to 256')
  for (const value of [() => {}, { deep: new ReadableStream() }])
    expect(await failure(me.topic('a').publish(value))).toMatchObject({ type: 'sendError' })
  expect((await failure(me.topic('a').publish(new Uint8Array(1_100_000)))).message).toContain('(topicMessageBytes)')
  expect((await failure(me.topic('a').subscribe({ presence: 'x'.repeat(3000) }))).message).toContain('(presenceBytes)')
})

test('bytes that are no value cost their readers a gap, and nothing more', async () => {
  const { url } = await router()
  const [{ hears }, stranger] = [await listenTo(kite(url)), await readyKite(url)]
  partsOf(stranger).uplink.send(
    new Request('kite.publish', ['room', Uint8Array.of(0xdc, 255, 255)], 0, undefined, () => {}),
  )
  await stranger.tell('kite.ping').then(() => hears(['gap']))
  await stranger
    .topic('room')
    .publish(1)
    .then(() => hears(['gap', 1]))
})

describe('after an outage longer than resumeWithin', () => {
  async function away(topics, during) {
    const hub = await router({ topics, resumeWithin: 20 })
    const wire = await proxy(hub.url)
    const ear = await listenTo(kite(wire.url))
    await publishAll(hub, ['before']).then(() => ear.hears(['before']))
    await Promise.all([next(hub, 'disconnect'), wire.down()])
    await during(hub)
    wire.up()
    return ear
  }

  test('a subscriber gets what it missed', async () => {
    await (await away(true, (hub) => publishAll(hub, range(1000)))).hears(['before', ...range(1000)])
  })

  test.each([
    ['its number', 3, ['gap', 2, 3, 4]],
    ['its age', { maxAge: 0 }, ['gap']],
  ])('or a gap, when history has passed by %s', async (_, history, expected) => {
    await (await away({ history }, (hub) => publishAll(hub, range(5)))).hears(['before', ...expected])
  })

  test('or a gap, when the router has restarted', async () => {
    let successor
    const { hears } = await away(true, async (hub) => {
      const { url } = hub
      await hub.close()
      successor = await router({}, url)
    })
    await hears(['before', 'gap'])
    await publishAll(successor, [1]).then(() => hears(['before', 'gap', 1]))
  })
})

test('a gap that nothing listens for is logged', async () => {
  const [hub, logger] = [await router({ topics: { history: 1 } }), { error: vi.fn() }]
  const [{ cursor }] = await publishAll(hub, range(3))
  await (await kite({ url: hub.url, logger }).topic('room').subscribe({ after: cursor })).next()
  expect(logger.error).toHaveBeenCalledWith(expect.stringContaining('have been missed'))
})

test('a subscriber whose link stalls slows nobody, holds bounded memory, and is told of its gap', async () => {
  const hub = await router({ topics: { history: 10 } })
  const wire = await proxy(hub.url)
  const [slow, quick] = [await listenTo(kite(wire.url)), await listenTo(kite(hub.url))]
  wire.stall()
  for (const n of range(300))
    await publishAll(hub, [String(n).padEnd(100_000)]).then(
      () => n % 20 || until(() => expect(quick.heard).toHaveLength(n + 1)),
    )
  await until(() => expect(quick.heard).toHaveLength(300))
  expect(hub.stats().heldBytes).toBeLessThan(12_000_000)
  wire.unstall()
  await until(() => expect(slow.heard.at(-1)).toMatch(/^299/))
  expect(slow.heard.filter((value) => value === 'gap')).toHaveLength(1)
})

test('history stays inside the cap on memory, and the largest topic gives way', async () => {
  const hub = await router({ maxBufferedBytes: 8_000_000 })
  for (const _ of range(100)) await publishAll(hub, [new Uint8Array(100_000)], 'large')
  for (const n of range(500)) await publishAll(hub, [n], `small ${n}`)
  expect(hub.stats().heldBytes).toBeLessThan(2_200_000)
  expect((await hub.topic('large').history()).length).toBeLessThan(20)
  expect(await hub.topic('small 0').history()).toHaveLength(1)
})

test('a message says who published it', async () => {
  const ada = await as((await router({ auth, topics: true })).url, 'ada')
  const lines = await ada.topic('room').subscribe()
  await ada.topic('room').publish('hi')
  expect((await lines.next()).value).toMatchObject({ value: 'hi', from: { id: ada.id, name: 'ada', username: 'ada' } })
})

test('authorize decides, keeps order though it is slow, and is asked again when rights change', async () => {
  const allowed = new Set(['ada', 'bob'])
  let delay = 30
  const authorize = async ({ action, topic, identity }) => {
    await new Promise((resolve) => setTimeout(resolve, Math.max(delay-- * 2, 0)))
    return topic === 'room' && allowed.has(identity.username) && (action === 'subscribe' || identity.username === 'ada')
  }
  const hub = await router({ auth, topics: { authorize } })
  const [ada, bob] = [await as(hub.url, 'ada'), await as(hub.url, 'bob')]
  const ear = await listenTo(bob)
  await publishAll(ada, range(10)).then(() => ear.hears(range(10)))
  for (const call of [() => bob.topic('room').publish(1), () => bob.topic('other').subscribe()])
    expect(await failure(call())).toMatchObject({ type: 'permissionDenied', mayHaveRun: false })
  allowed.delete('bob')
  await hub.recheck()
  expect([await ear.ended, hub.stats().subscriptions]).toMatchObject([{ type: 'permissionDenied' }, 0])
})

test('a renewal that loses the right ends the subscription', async () => {
  let admin = true
  const hub = await server({
    auth: () => ({ username: 'ada', admin, expiresAt: Date.now() + 600 }),
    topics: { authorize: ({ identity }) => identity.admin },
  })
  const { ended } = await listenTo(kite({ url: hub.url, auth: () => ({ type: 'any' }) }))
  admin = false
  expect(await ended).toMatchObject({ type: 'permissionDenied' })
})

test.each([
  [{ limits: { streams: 2 } }, 'limits.streams'],
  [{ perUser: { subscriptions: 2 } }, 'perUser.subscriptions'],
])('subscriptions are capped (%j)', async (options, name) => {
  const hub = await router(options)
  const room = kite(hub.url).topic('room')
  const [first] = [await room.subscribe(), await room.subscribe()]
  expect([(await failure(room.subscribe())).message, hub.stats().limitRefusals]).toEqual([
    expect.stringContaining(name),
    { [name]: 1 },
  ])
  await first.close()
  await room.subscribe()
})

test.each([
  ['its signal', ({ stop }) => stop.abort()],
  ['close', ({ subscription }) => subscription.close()],
  ['closing the kite', ({ me }) => me.close()],
])('%s ends a subscription quietly', async (_, end) => {
  const [hub, stop] = [await router(), new AbortController()]
  const me = kite(hub.url)
  const { subscription, ended } = await listenTo(me, 'room', { signal: stop.signal })
  await end({ stop, subscription, me })
  expect(await ended).toBeUndefined()
  await until(() => expect(hub.stats().subscriptions).toBe(0))
})

test('a subscription outlasts disconnect(), and what a closing listener published last still arrives', async () => {
  const hub = await router()
  const me = kite(hub.url)
  const { hears } = await listenTo(me)
  await me.disconnect()
  await publishAll(hub, [1])
  await me.connect().then(() => hears([1]))
  await Promise.all([hub.topic('room').publish('bye'), hub.close()])
  await hears([1, 'bye'])
})

test("while the hook's database is away, a subscriber and a publisher are told so", async () => {
  const authorize = () => Promise.reject(Object.assign(new Error('db'), { code: 'ECONNREFUSED' }))
  const { url } = await router({ topics: { authorize } })
  const me = await readyKite({ url, timeout: 1000 })
  for (const attempt of [() => me.topic('a').subscribe(), () => me.topic('a').publish(1)])
    expect(await failure(attempt())).toMatchObject({
      message: expect.stringContaining('Try again later'),
      mayHaveRun: false,
    })
})

test('under unref, a subscription keeps its process alive until it ends', async () => {
  const hub = await router()
  const script = startScript(`
    import { Kite } from 'kitemesh'
    const lines = await new Kite({ url: '${hub.url}', unref: true }).topic('a').subscribe()
    setTimeout(() => console.log('waiting'), 300).unref()
    for await (const { value } of lines) if (value) break`)
  await script.printed(/waiting/)
  await hub.topic('a').publish(true)
  expect(await script.exited).toBe(0)
})

describe.each([Router, KiteServer])('the drain of a lone $name', (Class) => {
  const slowly = () => new Promise((resolve) => setTimeout(resolve, 50, true))

  test.each([
    ['a kite', true, (hub) => readyKite(hub.url)],
    ['a kite, behind a slow hook', { authorize: slowly }, (hub) => readyKite(hub.url)],
    ['the listener', true, (hub) => hub],
  ])('is not held by steady messages from %s', async (_, topics, publisherAt) => {
    const finish = gate()
    const hub = await listening(Class, { topics, methods: { slow: () => finish.opened } })
    const [me, publisher] = [kite(hub.url), await publisherAt(hub)]
    const running = me.tell('slow')
    const { heard } = await listenTo(me)
    const ticks = setInterval(() => publishAll(publisher, ['tick']).catch(() => {}), 5)
    onTestFinished(() => clearInterval(ticks))
    await until(() => expect(heard).toContain('tick'))
    const closed = hub.close({ drain: 600_000 })
    heard.length = 0
    await until(() => expect(heard.length).toBeGreaterThan(20))
    finish.open('done')
    expect(await running).toBe('done')
    await closed
  })
})
