import { once } from 'node:events'
import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { balancer } from '../bench/balancer.js'
import { Connections } from '../src/connection/connections.js'
import { closeAfter } from './support/leaks.js'
import { failure, gate, kite, never, next, range, readyKite, router, server, until } from './support/mesh.js'
import { natsServer } from './support/nats.js'
import { routerProcess } from './support/process.js'
import { lacks } from './support/programs.mjs'
import { freePort, proxy, slowProxy } from './support/proxy.js'

const portOf = ({ url }) => Number(new URL(url).port)
const behindOne = async (listeners) => closeAfter(await balancer(listeners.map(portOf))).url

async function* ticks() {
  for (let n = 0; ; n++) yield await pause(5, n)
}

async function cluster(count, options) {
  const { url } = await natsServer()
  const hubs = []
  for (const _ of range(count)) hubs.push(await router({ cluster: { servers: url, ...options } }))
  return { nats: url, hubs }
}

/** Either both kites are on one router, or each has its own. */
const SHAPES = [
  ['on one router', async () => Array(2).fill((await router()).url)],
  ...(lacks('nats-server') ? [] : [['across routers', async () => (await cluster(2)).hubs.map(({ url }) => url)]]),
]

describe.skipIf(lacks('nats-server'))('a cluster', () => {
  test('is left by all kites behind one address when a router drains, though streams never end', async () => {
    const { hubs } = await cluster(2)
    const url = await behindOne(hubs)
    const pairs = []
    for (const n of range(3)) {
      await readyKite({ url, id: `w${n}`, methods: { ticks } })
      const caller = kite(url)
      pairs.push({ peer: caller.peer(`w${n}`), stream: await caller.peer(`w${n}`).remote.ticks() })
    }
    const drained = hubs[0].close({ drain: 600_000 })
    for (const n of range(30))
      for (const { peer, stream } of pairs)
        expect([await peer.tell('kite.echo', n), (await stream.next()).value]).toEqual([n, n])
    await drained
    await until(() => expect(hubs[1].connections).toHaveLength(6))
  })

  test('sends the kites of a draining router away in turn, and serves the others in full meanwhile', async () => {
    const { nats, hubs } = await cluster(1)
    const old = await router({ cluster: nats, methods: { where: () => 'old' } })
    await readyKite({ url: hubs[0].url, id: 'far' })
    await Promise.all(range(120).map(() => readyKite({ url: [old.url, hubs[0].url] })))
    const last = await readyKite({ url: [old.url, hubs[0].url] })
    const drained = old.close({ drain: true })
    await until(() => expect(hubs[0].connections.length).toBeGreaterThan(1))
    expect(await last.remote.where()).toBe('old')
    expect(await last.peer('far').tell('kite.echo', 1)).toBe(1)
    expect(old.stats().circuits).toBe(1)
    await drained
    await until(() => expect(hubs[0].connections).toHaveLength(122))
  })

  test("follows a callee from its killed router, long before that router's lease is over", async () => {
    const lease = 40_000
    const { nats, hubs } = await cluster(1, { lease })
    const doomed = await routerProcess(0, { cluster: { servers: nats, lease } })
    const finish = gate()
    const methods = { slow: () => finish.opened }
    const callee = await readyKite({ url: [doomed.url, hubs[0].url], id: 'callee', methods })
    const call = kite(hubs[0].url).peer('callee').remote.slow()
    await until(() => expect(callee.stats().runningCalls).toBe(1))
    await doomed.close()
    finish.open('done')
    expect(await call).toBe('done')
  })

  test('does not keep a new kite waiting for a dead router', async () => {
    const { nats, hubs } = await cluster(1)
    const doomed = await routerProcess(0, { cluster: nats })
    await until(() => expect(hubs[0].stats().routers).toBe(2))
    await doomed.close()
    await readyKite(hubs[0].url)
    expect(hubs[0].stats().routers).toBe(2)
  })
})

test.each([
  [5, 30_000, 80],
  [1001, 4004, 1000],
])('a gradual drain of %i connections in %i ms has told all after %i ms', async (count, ms, last) => {
  vi.useFakeTimers()
  onTestFinished(() => vi.useRealTimers())
  const connections = new Connections(() => {})
  const [started, told] = [performance.now(), []]
  const notify = () => told.push(performance.now() - started)
  for (const _ of range(count)) connections.linked({ info: {}, log() {}, progress: {}, notify }, 'new')
  const drained = connections.drain(ms, () => false, true)
  await vi.advanceTimersByTimeAsync(ms)
  await drained
  expect([told.length, told[0], told.at(-1), connections.serving]).toEqual([count, 0, last, false])
})

describe.each(SHAPES)('an id, %s,', (_, addresses) => {
  test('is refused to a twin', async () => {
    const [here, there] = await addresses()
    await readyKite({ url: here, id: 'one', methods: { who: () => 'first' } })
    const twin = kite({ url: there, id: 'one', methods: { who: () => 'twin' } })
    expect(await failure(twin.ready())).toMatchObject({ type: 'permissionDenied' })
    expect(await kite(there).peer('one').remote.who()).toBe('first')
  })

  test('passes to a successor while the old kite drains, whose call still resumes and finishes', async () => {
    const [here, there] = await addresses()
    const finish = gate()
    const wire = await proxy(here)
    const old = await readyKite({ url: wire.url, id: 'one', methods: { slow: () => finish.opened, who: () => 'old' } })
    const { remote } = kite(there).peer('one')
    const slow = remote.slow()
    await until(() => expect(old.stats().runningCalls).toBe(1))
    const drained = old.close({ drain: true })
    await readyKite({ url: there, id: 'one', methods: { who: () => 'new' } })
    expect(await remote.who()).toBe('new')
    wire.cut()
    finish.open('finished')
    expect([await slow, await remote.who()]).toEqual(['finished', 'new'])
    await drained
  })

  test('is waited for while its kite is cut off, but not after a goodbye, nor if it never was', async () => {
    const [here, there] = await addresses()
    const wire = await proxy(here)
    const worker = await readyKite({ url: wire.url, name: 'worker', resumeWithin: 60_000 })
    const caller = await readyKite({ url: there, timeout: 3000 })
    wire.down()
    await until(async () => expect(await caller.kontrol.fetchKites({ query: { name: 'worker' } })).toEqual([]))
    const calls = [caller.peer({ name: 'worker' }).tell('kite.ping'), caller.peer(worker.id).tell('kite.ping')]
    expect(await failure(caller.peer({ name: 'nobody' }).tell('kite.ping'))).toMatchObject({ type: 'peerNotFound' })
    wire.up()
    expect(await Promise.all(calls)).toEqual(['pong', 'pong'])
    await worker.close()
    await until(async () => expect((await failure(caller.peer(worker.id).tell('kite.ping'))).type).toBe('peerNotFound'))
  })
})

test('a kite that does not come back is waited for no longer than its resumeWithin', async () => {
  const hub = await router()
  const wire = await proxy(hub.url)
  await readyKite({ url: wire.url, id: 'gone', resumeWithin: 300 })
  wire.down()
  const error = await failure(kite({ url: hub.url, timeout: 4000 }).peer('gone').tell('kite.ping'))
  expect(error).toMatchObject({ type: 'peerNotFound', mayHaveRun: false })
})

test("another user's absent kite is not waited for, which would show that it exists", async () => {
  const hub = await router({ auth: ({ key }) => ({ username: key }) })
  const wire = await proxy(hub.url)
  await readyKite({ url: wire.url, id: 'adas', auth: { type: 'name', key: 'ada' }, resumeWithin: 60_000 })
  wire.down()
  await until(() => expect(hub.stats().kites).toBe(0))
  const bob = kite({ url: hub.url, auth: { type: 'name', key: 'bob' }, timeout: 3000 })
  expect(await failure(bob.peer('adas').tell('kite.ping'))).toMatchObject({ type: 'peerNotFound' })
})

test("first calls during a router's restart wait for workers that come back later than the caller", async () => {
  const port = await freePort()
  const first = await router({}, port)
  const wire = await proxy(first.url)
  await readyKite({ url: wire.url, name: 'worker' })
  const caller = await readyKite(first.url)
  wire.down()
  await first.close()
  const calls = range(20).map((n) => caller.peer({ name: 'worker' }).tell('kite.echo', n))
  await Promise.all([next(caller, 'open'), router({}, port)])
  await caller.kontrol.fetchKites()
  wire.up()
  expect(await Promise.all(calls)).toEqual(range(20))
})

test('with wait, calls, ready() and a broadcast wait for a kite to appear, up to their timeout', async () => {
  const { url } = await router()
  const caller = await readyKite(url)
  const peer = caller.peer({ name: 'late' }, { wait: true })
  const waiting = [peer.tell('kite.ping'), peer.ready(), peer.broadcast('kite.ping')]
  expect(await failure(caller.peer({ name: 'late' }).tell('kite.ping'))).toMatchObject({ type: 'peerNotFound' })
  expect(await failure(peer.tell('kite.ping', [], { timeout: 50 }))).toMatchObject({
    type: 'timeout',
    mayHaveRun: false,
    message: expect.stringContaining('No kite matches'),
  })
  kite({ url, name: 'late' })
  expect(await Promise.all(waiting)).toMatchObject(['pong', undefined, [{ value: 'pong' }]])
})

test('calls through peers that are made afresh start in order', async () => {
  const hub = await router()
  const added = []
  await readyKite({ url: hub.url, id: 'sum', methods: { add: (n) => added.push(n) } })
  const caller = await readyKite((await slowProxy(hub.url, { roundTrip: 20 })).url)
  const calls = []
  for (const n of range(30)) calls.push(caller.peer('sum').tell('add', await pause(4, n)))
  await Promise.all(calls)
  expect(added).toEqual(range(30))
})

test('each promise heeds its timeout and signal while the router is dead', async () => {
  const wire = await proxy((await router()).url)
  const caller = await readyKite({ url: wire.url, timeout: 200 })
  const peer = caller.peer({ name: 'any' })
  wire.freeze()
  const stop = new AbortController()
  const pending = [
    peer.broadcast('x', [], { timeout: 0, signal: stop.signal }),
    peer.broadcast('x', [], { timeout: 100 }),
    peer.ready(),
    caller.kontrol.watchKites(),
    caller.kontrol.fetchKites(),
  ].map(failure)
  wire.down()
  stop.abort()
  expect((await Promise.all(pending)).map(({ type }) => type)).toEqual(['cancelled', ...Array(4).fill('timeout')])
})

test('a lookup outlives its router', async () => {
  const [first, second] = [await router(), await router()]
  const wire = await proxy(first.url)
  const caller = await readyKite({ url: [wire.url, second.url], id: 'me' })
  wire.freeze()
  const found = caller.kontrol.fetchKites()
  wire.down()
  expect(await found).toMatchObject([{ id: 'me' }])
})

test('a call after connect, disconnect and connect succeeds, and the one before fails', async () => {
  const { url } = await router()
  await readyKite({ url, id: 'worker' })
  const caller = kite({ url, autoConnect: false })
  const peer = caller.peer('worker')
  caller.connect()
  const first = failure(peer.tell('kite.ping'))
  caller.disconnect()
  caller.connect()
  expect([await peer.tell('kite.ping'), (await first).type]).toEqual(['pong', 'disconnect'])
})

test('a one-way message that close() drops is logged as an error', async () => {
  const { url } = await router()
  await readyKite({ url, id: 'worker', methods: { never } })
  const lines = []
  const caller = await readyKite({ url, logLevel: 'error', logger: (_, line) => lines.push(line) })
  caller.peer('worker').send('never')
  await caller.close()
  expect(lines).toEqual([expect.stringContaining('"never" was not sent')])
})

test('a session with a KiteServer does not resume at another behind the same address', async () => {
  const servers = [await server({ methods: { never } }), await server({ methods: { never } })]
  const wire = await proxy(await behindOne(servers))
  const call = failure(kite(wire.url).remote.never())
  await until(() => expect(servers[0].stats().runningCalls).toBe(1))
  wire.cut()
  expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
})

describe('a kite whose attempts wait in a queue for longer than handshakeTimeout', () => {
  async function returning(listen) {
    const wire = await proxy((await listen()).url)
    const client = await readyKite({ url: wire.url, limits: { handshakeTimeout: 1000 } })
    const { queued, pass } = wire.queue()
    wire.cut()
    expect((await next(client, 'error')).message).toContain('no handshake within 1000 ms')
    await until(() => expect(queued.length).toBeGreaterThan(1))
    return { client, queued, pass }
  }

  test('gets in by a later attempt if the first is never answered, and then leaves the queue', async () => {
    const { client, queued, pass } = await returning(router)
    const left = once(queued[0].resume(), 'close')
    pass(queued.at(-1))
    expect(await client.tell('kite.ping')).toBe('pong')
    await left
  })

  test('closes its socket if it is not to try again', async () => {
    const wire = await proxy((await router()).url)
    const { queued } = wire.queue()
    kite({ url: wire.url, limits: { handshakeTimeout: 200 }, autoReconnect: false })
    await until(() => expect(queued[0].resume().destroyed).toBe(true))
  })
})
