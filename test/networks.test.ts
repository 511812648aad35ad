import { once } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { method } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { useChromium } from './support/browser.js'
import { collect, failure, gate, kite, next, readyKite, router, server, until } from './support/mesh.js'
import { lacks } from './support/programs.mjs'
import { proxy, slowProxy } from './support/proxy.js'

describe('an attempt to resume that is getting on may finish', () => {
  async function cutAndResume(wire, hub, options) {
    const answer = gate()
    hub.expose({ wait: () => answer.opened })
    const client = await readyKite({ url: wire.url, resumeWithin: 2500, ...options })
    const result = client.tell('wait', [], { timeout: 0 })
    await until(() => expect(hub.stats().runningCalls).toBe(1))
    wire.cut()
    answer.open('done')
    expect(await result).toBe('done')
    expect(await client.tell('kite.ping')).toBe('pong')
    expect([hub.connections.length, client.stats().resumptions]).toEqual([1, 1])
  }

  test('over a long path', async () => {
    const hub = await server()
    await cutAndResume(await slowProxy(hub.url, { roundTrip: 600 }), hub)
  })

  test('through a slow auth function', async () => {
    const hub = await server({ auth: () => pause(1200, { username: 'ada' }, { ref: false }) })
    await cutAndResume(await proxy(hub.url), hub, { auth: { type: 'word', key: 'sesame' } })
  })
})

test.each([
  ['the dialler', {}, { resumeWithin: 300 }],
  ['the listener', { resumeWithin: 300 }, {}],
  ['both, where the lower applies', { resumeWithin: 60_000 }, { resumeWithin: 300 }],
])('resumeWithin holds at both ends when it is set at %s', async (_, listener, dialler) => {
  const hub = await server({ methods: { wait: method(({ signal }) => once(signal, 'abort')) }, ...listener })
  const wire = await proxy(hub.url)
  const client = await readyKite({ url: wire.url, timeout: 3000, ...dialler })
  const call = failure(client.tell('wait'))
  await client.tell('kite.ping')
  wire.down()
  expect(await call).toMatchObject({ type: 'disconnect' })
  await until(() => expect(hub.connections).toEqual([]), 2000)
})

test('items that travel in pieces arrive whole and in order, over a cut', async () => {
  const items = ['é'.repeat(30_000), 1, { bytes: new Uint8Array(50_000).fill(3) }, Buffer.alloc(40_000, 9)]
  const wire = await slowProxy((await server({ methods: { items: () => ReadableStream.from(items) } })).url, {
    roundTrip: 10,
    rate: 400_000,
  })
  const stream = await kite(wire.url).tell('items')
  setTimeout(wire.cut, 100)
  expect(await collect(stream)).toEqual(items)
})

describe.skipIf(lacks('chromium'))('a page', () => {
  const openTab = useChromium([], undefined, { ignoreDefaultArgs: ['--disable-back-forward-cache'] })
  const join = (tab, options) =>
    tab.evaluate((given) => Object.assign(globalThis, { me: new kitemesh.Kite(given) }).me.ready(), options)

  test('takes a large result over a slow link, which never looks silent', async () => {
    const hub = await server({ heartbeat: 1000, methods: { bytes: () => new Uint8Array(60_000) } })
    const tab = await openTab()
    await join(tab, { url: (await slowProxy(hub.url, { roundTrip: 20, rate: 20_000 })).url })
    expect(await tab.evaluate(async () => [(await me.tell('bytes')).length, me.stats().resumptions])).toEqual([
      60_000, 0,
    ])
  })

  test.each(['online', 'visibilitychange'])('redials at once on %s', async (event) => {
    const [hub, tab] = [await server(), await openTab()]
    const wire = await proxy(hub.url)
    await join(tab, { url: wire.url, autoReconnect: { minDelay: 100_000, maxDelay: 100_000 } })
    const lost = tab.evaluate(() => new Promise((resolve) => me.once('reconnecting', () => resolve())))
    await tab.evaluate(() => {})
    wire.cut()
    await lost
    await tab.evaluate((name) => document.dispatchEvent(new Event(name, { bubbles: true })), event)
    expect(await tab.evaluate(() => me.tell('kite.ping'))).toBe('pong')
  })

  test('finds out, when it comes online, that its socket is dead', async () => {
    const [hub, tab] = [await server({ resumeWithin: 20_000 }), await openTab()]
    const wire = await proxy(hub.url)
    await join(tab, { url: wire.url })
    wire.silence()
    await tab.evaluate(() => dispatchEvent(new Event('online')))
    expect(await tab.evaluate(() => me.tell('kite.ping', [], { timeout: 6000 }))).toBe('pong')
  })

  test('says goodbye when it is closed, to the router and to its peers', async () => {
    const [hub, tab] = [await router({ resumeWithin: 60_000 }), await openTab()]
    const peer = await readyKite({ url: hub.url, id: 'peer', resumeWithin: 60_000 })
    await join(tab, { url: hub.url })
    await tab.evaluate(() => me.peer('peer').tell('kite.ping'))
    await tab.close({ runBeforeUnload: true })
    await until(() => expect([hub.connections.length, peer.connections.length]).toEqual([1, 0]))
  })

  test('leaves for the back-forward cache, and rejoins from it', async () => {
    const [hub, tab] = [await router({ resumeWithin: 60_000 }), await openTab()]
    await join(tab, { url: hub.url, id: 'tab' })
    const [left] = [next(hub, 'disconnect'), await tab.goto(`${tab.url()}other`)]
    await left
    // A page that had been loaded afresh would have no kite.
    const [back] = [next(hub, 'connection'), await tab.evaluate(() => history.back())]
    expect((await back).info.id).toBe('tab')
    expect(await kite(hub.url).peer('tab').tell('kite.ping')).toBe('pong')
  })
})
