import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { PassThrough } from 'node:stream'
import { getHeapStatistics } from 'node:v8'
import { KiteServer, method, serve } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { Mesh } from '../../src/discovery/mesh.js'
import { partsOf } from '../../src/kite/kite.js'
import { Throttle } from '../../src/methods/throttle.js'
import { circuitFrame, Op } from '../../src/wire/frames.js'
import { pack } from '../../src/wire/packed.js'
import { goClient } from '../support/go-like.js'
import { request } from '../support/http.js'
import { closeAfter } from '../support/leaks.js'
import { KiB, MiB, refusal } from '../support/limits.js'
import { direct, failure, gate, kite, never, next, range, readyKite, router, server, until } from '../support/mesh.js'
import { scratchFolder } from '../support/process.js'
import { freePort } from '../support/proxy.js'
import { rawSession, rawSocket } from '../support/raw.js'

const auth = ({ key }) => ({ username: key })
const as = (hub, key, options) => ({ url: hub.url, auth: { type: 'name', key }, ...options })
const register = (hub, id, size = 0) => {
  const body = JSON.stringify({ url: 'http://127.0.0.1:1/kite', kite: { id }, auth: { type: 'name', key: 'eve' } })
  return request(hub, '/register', { method: 'POST', body: body.padEnd(size) })
}

test('a listener announces its default limits, and a kite has the same', async () => {
  const { limits } = (await rawSession((await server({ maxBufferedBytes: 2 ** 32 })).url)).answer
  expect(limits).toEqual({
    messageBytes: 16 * MiB,
    decodedBytes: 256 * MiB,
    depth: 256,
    calls: 100_000,
    queuedCalls: 10_000,
    callbacks: 1_000_000,
    streams: 1024,
    circuits: 16_384,
    replayBytes: 64 * MiB,
    handshakeTimeout: 10_000,
  })
  const own = partsOf(kite({ autoConnect: false })).endpoint.settings.limits
  expect({ ...own, decodedBytes: limits.decodedBytes }).toEqual(limits)
})

test('decodedBytes follows a raised messageBytes, up to a quarter of maxBufferedBytes', async () => {
  const announced = async (options) => (await rawSession((await server(options)).url)).answer.limits.decodedBytes
  expect(await announced({ maxBufferedBytes: 2 ** 40, limits: { messageBytes: 1e8 } })).toBe(16e8)
  expect(await announced({ maxBufferedBytes: 4e6 })).toBe(1e6)
  const fromHeap = getHeapStatistics().heap_size_limit / 3 / 4
  expect(await announced({ limits: { messageBytes: fromHeap / 2 } })).toBeCloseTo(fromHeap, -1)
})

test("a sender keeps to its own limit where that is the lower, and the listener's count stays empty", async () => {
  const { to, callee } = await direct({}, { limits: { messageBytes: 10_000 } })
  const error = await failure(to.tell('kite.echo', [Buffer.alloc(10_001)]))
  expect(error).toMatchObject({ ...refusal('limits.messageBytes', 'tooLarge'), isLocal: true })
  expect([await to.tell('kite.ping'), callee.stats().limitRefusals]).toEqual(['pong', {}])
})

test.each([
  ['calls', 2],
  ['replayBytes', 2000],
])('calls that wait for a connection count against limits.%s', async (name, limit) => {
  const me = kite({ url: `ws://127.0.0.1:${await freePort()}`, limits: { [name]: limit } })
  const errors = range(3).map(() => failure(me.tell('kite.echo', [Buffer.alloc(1000)])))
  expect(await errors[2]).toMatchObject(refusal(`limits.${name}`))
  expect(me.stats().pendingCalls).toBe(2)
})

test.each([
  ['queuedCalls', 2],
  ['replayBytes', 20_000],
])('calls behind a rate limit count against limits.%s', async (name, limit) => {
  const work = method({ rate: { limit: 1, interval: 60_000 } }, () => {})
  const { to } = await direct({ methods: { work }, limits: { [name]: limit } })
  const call = async () => {
    const outcome = to.remote.work(Buffer.alloc(11_000)).catch((error) => error)
    await to.tell('kite.ping')
    return { outcome }
  }
  for (const _ of range(3)) await call()
  expect(await (await call()).outcome).toMatchObject(refusal(`limits.${name}`))
})

test('calls, passed functions and streams are counted apart for each way', async () => {
  const kept = []
  const methods = { never, keep: (value) => void kept.push(value) }
  const { to, callee } = await direct({ methods, limits: { calls: 2, callbacks: 1, streams: 1 } }, { methods })
  for (const end of [to, callee.connections[0].kite]) {
    await end.remote.keep([() => {}, new PassThrough()])
    expect(await failure(end.remote.keep(() => {}))).toMatchObject(refusal('limits.callbacks'))
    expect(await failure(end.remote.keep(new PassThrough()))).toMatchObject(refusal('limits.streams'))
    for (const _ of range(2)) end.remote.never().catch(() => {})
    expect(await failure(end.remote.never())).toMatchObject(refusal('limits.calls'))
  }
})

test('a dropped function gives up its place once it is collected', async () => {
  const { to } = await direct({ methods: { drop() {} }, limits: { callbacks: 1 } })
  await to.remote.drop(() => {})
  await until(() => gc() ?? to.remote.drop(() => {}))
})

test('watchers on one connection count against limits.circuits, with one for each query of peer()', async () => {
  const hub = await router({ limits: { circuits: 2 } })
  const me = await readyKite({ url: hub.url, name: 'me' })
  await readyKite({ url: hub.url, name: 'other' })
  await me.peer({ name: 'other' }).tell('kite.ping')
  await me.kontrol.watchKites()
  expect(await failure(me.kontrol.watchKites())).toMatchObject(refusal('limits.circuits'))
})

test('past perUser.connections a kite hears an error and keeps trying, and a registration over HTTP counts', async () => {
  const hub = await router({ auth, perUser: { connections: 2 } })
  const first = await readyKite(as(hub, 'eve'))
  expect((await register(hub, 'a')).status).toBe(200)
  expect((await register(hub, 'b')).body).toContain('(perUser.connections)')
  const late = kite(as(hub, 'eve'))
  expect(await next(late, 'error')).toMatchObject(refusal('perUser.connections'))
  await Promise.all([next(late, 'open'), first.close()])
})

test('requests to the gateway count against perUser.lookups', async () => {
  const [started, done] = [gate(), gate()]
  const hub = await router({ auth, gateway: true, perUser: { lookups: 2 } })
  let running = 0
  const wait = () => {
    if (++running === 2) started.open()
    return done.opened
  }
  await readyKite(as(hub, 'eve', { name: 'slow', methods: { wait, quick: () => 1 } }))
  const call = (name) =>
    request(hub, `/api/slow/${name}`, { method: 'POST', body: '[]', headers: { authorization: 'Bearer eve' } })
  await call('quick')
  const open = range(2).map(() => call('wait'))
  await Promise.race([started.opened, ...open])
  expect((await call('quick')).body.error).toMatchObject(refusal('perUser.lookups'))
  done.open(1)
  await Promise.all(open)
})

test('an authorize hook is asked about every kite that matches, unless the query has a username', async () => {
  const asked = new Set()
  const authorize = ({ action, target }) => void (action === 'see' && asked.add(target.username))
  const hub = await router({ auth, authorize })
  const [me] = await Promise.all(['ada', 'eve'].map((user) => readyKite(as(hub, user, { name: 'math' }))))
  await me.kontrol.fetchKites({ query: { name: 'math', username: 'ada' } })
  expect(asked).toEqual(new Set(['ada']))
  await me.kontrol.fetchKites({ query: { name: 'math' } })
  expect(asked).toEqual(new Set(['ada', 'eve']))
})

test("what a handler keeps after it has returned is not counted, and a kite's methods are", async () => {
  const kept = []
  const { to, callee } = await direct({ methods: { keep: (bytes) => void kept.push(bytes) } })
  await to.remote.keep(Buffer.alloc(1e6))
  await until(() => expect(callee.stats().heldBytes).toBeLessThan(100_000))
  to.expose(Object.fromEntries(range(1000).map((n) => [String(n).padEnd(200, 'm'), never])))
  await until(() => expect(callee.stats().heldBytes).toBeGreaterThan(200_000))
})

test('with attach, a socket counts only during a request to the listener, or once it is a link', async () => {
  const http = closeAfter(createServer((_, response) => response.end()))
  await once(http.listen(0, '127.0.0.1'), 'listening')
  const hub = closeAfter(new KiteServer().attach(http, { path: '/mesh' }))
  const { port } = http.address()
  const socket = connect(port, '127.0.0.1')
  closeAfter({ close: () => socket.destroy() })
  for (const path of ['/other', '/mesh/info']) {
    socket.write(`GET ${path} HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n`)
    await once(socket, 'data')
    await until(() => expect(hub.stats().handshakes).toBe(0))
  }
  await rawSocket(`ws://127.0.0.1:${port}/mesh`)
  expect(hub.stats().handshakes).toBe(1)
})

test('a message on a link is capped, but for an older kite that has logged in', async () => {
  const cap = 512 * KiB
  const hub = await server({ auth })
  const call = async (size, loggedIn) => {
    const go = await goClient(hub.url)
    if (loggedIn) await go.tell('kite.echo', [1], { type: 'name', key: 'ada' })
    const closed = once(go.socket, 'close').then(([code]) => code)
    return Promise.race([go.tell('kite.ping', ['x'.repeat(size)]).then(({ result }) => result), closed])
  }
  expect([await call(cap - 1024), await call(cap), await call(2 * cap, true)]).toEqual(['pong', 1009, 'pong'])
  await until(() => expect(hub.stats().limitRefusals).toEqual({ linkMessageBytes: 1 }))
})

test('the body of a registration over HTTP is capped', async () => {
  const [hub, cap] = [await router(), 64 * KiB]
  expect((await register(hub, 'a', cap)).status).toBe(200)
  await register(hub, 'b', cap + 1).catch(() => {})
  expect(hub.stats().limitRefusals).toEqual({ registerBytes: 1 })
})

test('circuits from one kite to one other are capped', async () => {
  const [hub, cap] = [await router(), 64]
  const [{ id }, raw] = [await readyKite(hub.url), await rawSession(hub.url)]
  for (const n of range(cap + 1)) raw.socket.send(circuitFrame(Op.open, 1 + 2 * n, pack({ to: id })))
  await until(() => expect(hub.stats()).toMatchObject({ circuits: cap, limitRefusals: { 'limits.circuits': 1 } }))
})

test('a field of a description or query is capped', async () => {
  const [{ url }, cap] = [await router(), 256]
  const me = await readyKite({ url, name: 'n'.repeat(cap) })
  expect(await me.kontrol.fetchKites({ query: { name: 'n'.repeat(cap) } })).toHaveLength(1)
  await expect(me.kontrol.fetchKites({ query: { name: 'n'.repeat(cap + 1) } })).rejects.toThrow(String(cap))
  expect((await rawSession(url, { kite: { name: 'n'.repeat(cap + 1) } })).accepted).toBe(false)
})

test('under a small messageBytes, only the methods that fit are announced, and the session goes on', async () => {
  const names = range(3000).map((n) => String(n).padEnd(200, 'm'))
  const { to, callee } = await direct({ limits: { messageBytes: 100_000 } })
  callee.expose(Object.fromEntries(names.map((name) => [name, never])))
  await until(() => expect(to.canCall(names[0])).toBe(true))
  expect([to.canCall(names.at(-1)), await to.tell('kite.ping')]).toEqual([false, 'pong'])
})

test('an identity is capped at a router', async () => {
  const cap = 16 * KiB
  const hub = await router({ auth: ({ key }) => ({ username: 'ada', more: 'x'.repeat(Number(key)) }) })
  await readyKite(as(hub, String(cap - 100)))
  expect(await failure(readyKite(as(hub, String(cap))))).toMatchObject({ type: 'authenticationError' })
})

test('past the queries that a kite follows, the oldest is looked up afresh', () => {
  const cap = 4096
  const { endpoint, uplink } = partsOf(kite({ autoConnect: false }))
  const mesh = new Mesh(endpoint, uplink, 0)
  const pools = range(cap).map((n) => mesh.pool({ name: `kite${n}` }))
  const isKept = (n) => mesh.pool({ name: `kite${n}` }) === pools[n]
  expect(isKept(0)).toBe(true)
  mesh.pool({ name: 'one more' })
  expect([isKept(1), isKept(0)]).toEqual([true, false])
  mesh.stop(new Error('over'))
})

test('runs of a served script past the cap queue', async () => {
  const [folder, cap, done] = [scratchFolder(), 32, gate()]
  writeFileSync(join(folder, 'job'), '#!/bin/sh\n', { mode: 0o755 })
  // The real queue, with a stand-in for each process.
  const { run } = Throttle.prototype
  const task = vi.fn(() => done.opened)
  const queued = vi.spyOn(Throttle.prototype, 'run').mockImplementation(function (invocation) {
    return run.call(this, invocation, task)
  })
  const { url } = await router()
  closeAfter(await serve(folder, { url, name: 'app' }))
  const { remote } = kite(url).peer({ name: 'app' })
  for (const _ of range(cap + 1)) remote.job().catch(() => {})
  await until(() => expect(queued).toHaveBeenCalledTimes(cap + 1))
  expect(task).toHaveBeenCalledTimes(cap)
  done.open()
  await until(() => expect(task).toHaveBeenCalledTimes(cap + 1))
})

test('a listing of 50,000 kites fits one message, and one of twice that does not', async () => {
  const me = await readyKite({ url: (await router()).url, name: 'math', hostname: 'worker-1', methods: { never } })
  const { kites } = await me.tell('getKites', [{ query: {} }])
  const bytes = 50_000 * pack(kites[0]).length
  expect(Math.floor((16 * MiB) / bytes)).toBe(1)
})
