import { once } from 'node:events'
import { expect, test, vi } from 'vitest'
import { StreamTurns } from '../../src/calls/stream-turns.js'
import { Cluster } from '../../src/cluster/cluster.js'
import { HttpRegistrar } from '../../src/compat/http-register.js'
import { Dialler } from '../../src/connection/dialler.js'
import { KITE_BATCHING } from '../../src/session/circuits.js'
import { Trunk } from '../../src/session/trunk.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { Hub } from '../../src/topics/hub.js'
import { noop } from '../../src/util/time.js'
import { circuitFrame, Frame, handshakeFrame, Op } from '../../src/wire/frames.js'
import { greeting, readGreeting } from '../../src/wire/greeting.js'
import { DEFAULT_LIMITS } from '../../src/wire/limits.js'
import { pack } from '../../src/wire/packed.js'
import { closeAfter } from '../support/leaks.js'
import { MiB, refusal } from '../support/limits.js'
import { failure, gate, kite, never, next, range, readyKite, router, server, until } from '../support/mesh.js'
import { proxy } from '../support/proxy.js'
import { rawSession, rawSocket } from '../support/raw.js'

test('streams pause at half of replayBytes', () => {
  const freeAt = (size) =>
    new StreamTurns({ session: { chunkSize: 1000, outbox: { backlog: 0, size } }, limits: { replayBytes: 1000 } }).free
  expect([499, 500].map(freeAt)).toEqual([true, false])
})

test('to an end that acknowledges nothing, calls fail and wait, then answers become errors, then the session ends', async () => {
  const [limits, gates, late] = [{ replayBytes: 50_000, messageBytes: 20_000 }, [], vi.fn()]
  const wait = () => gates[gates.push(gate()) - 1].opened
  const hub = await server({ limits, methods: { wait, late } })
  const raw = await rawSession(hub.url, { methods: ['ping'] })
  raw.sendBytes(Buffer.concat(range(1000).map((n) => pack([1, n + 1, 'wait', 0, []]))))
  await until(() => expect(gates).toHaveLength(1000))
  const held = () => hub.stats().bufferedBytes
  const answer = (size) => {
    gates.pop().open(Buffer.alloc(size))
    return new Promise(setImmediate)
  }
  const [{ kite: client }] = hub.connections
  while (held() < limits.replayBytes - 2000) await answer(1000)
  client.tell('ping').catch(noop)
  expect(hub.stats().pendingCalls).toBe(1)
  while (held() < limits.replayBytes) await answer(1000)
  expect(await failure(client.tell('ping'))).toMatchObject(refusal('limits.replayBytes'))
  raw.send([1, 2000, 'late', 0, []])
  await until(() => expect(hub.stats().runningCalls).toBe(gates.length + 1))
  const refused = () => Buffer.concat(raw.received).includes('(limits.replayBytes)')
  while (held() < 2 * limits.replayBytes) await answer(1000)
  expect(refused()).toBe(false)
  await answer(1000)
  await until(() => expect(refused()).toBe(true))
  const ended = next(hub, 'disconnect')
  let most = 0
  while (hub.connections.length) {
    most = held()
    await answer(1000)
  }
  await ended
  expect(most).toBeCloseTo(3 * limits.replayBytes + limits.messageBytes, -3)
  expect(late).not.toHaveBeenCalled()
  for (const each of gates) each.open()
})

test('an end that does not echo marks is sent a fixed window', async () => {
  const cap = 4 * MiB
  const hub = await server({ methods: { big: () => Buffer.alloc(2 * cap) } })
  const raw = await rawSession(hub.url)
  const arrived = () => raw.received.reduce((sum, { length }) => sum + length, 0)
  raw.send([1, 1, 'big', 0, []])
  await until(() => expect(arrived()).toBeGreaterThan(cap))
  raw.socket.ping()
  await next(raw.socket, 'pong')
  expect(arrived()).toBeLessThan(1.1 * cap)
})

test('a trunk for which too much waits asks its busy circuits to pause, and not a quiet one', () => {
  const cap = MiB
  const trunk = new Trunk({ send: () => false, start: noop, close: noop }, KITE_BATCHING)
  const forward = (id, size) => trunk.forward(circuitFrame(Op.data, id, new Uint8Array(size)))
  while (forward(1, 20_000) && trunk.excess < 2 * cap);
  expect(Math.floor((trunk.excess - cap) / 21_000)).toBe(0)
  expect(forward(3, 100)).toBe(true)
  trunk.close('dead')
})

test('what is held for a link before its handshake is capped', async () => {
  const cap = MiB
  const [asked, verdict] = [[], gate()]
  const hub = await server({ auth: () => asked.push(1) && verdict.opened })
  const flood = async (bytes) => {
    const [{ socket }, before] = [await rawSocket(hub.url), asked.length]
    socket.send(greeting({}, 0))
    socket.send(handshakeFrame(Frame.open, { kite: { id: `raw${bytes}` }, auth: { type: 'any', key: '' } }))
    await until(() => expect(asked).toHaveLength(before + 1))
    for (const _ of range(4)) socket.send(Buffer.alloc(bytes / 4))
    return socket
  }
  const within = await flood(cap - 4096)
  await until(() => expect(hub.stats().heldBytes).toBeGreaterThan(16 * (cap - 4096)))
  const [code, reason] = await once(await flood(cap), 'close')
  expect({ code, message: String(reason) }).toEqual({ code: 1009, message: refusal('linkMessageBytes').message })
  expect([within.readyState, hub.stats().limitRefusals]).toEqual([within.OPEN, { linkMessageBytes: 1 }])
  verdict.open(false)
})

test("before login, an older kite's call may decode to only so much", () => {
  const cap = 8 * MiB
  expect(() => readGreeting(`{"arguments":[${'{},'.repeat(174_000)}{}]}`)).toThrow(`more than ${cap} bytes`)
})

test('past the attempts that run together, the oldest is given up', () => {
  const attempts = []
  const connect = () => attempts[attempts.push({ outcome: never(), abort: vi.fn() }) - 1]
  const dialler = new Dialler({ limits: DEFAULT_LIMITS }, { connect })
  closeAfter({ close: () => dialler.stop(new Error('The test is over')) })
  dialler.start()
  for (const _ of range(8)) dialler.wake()
  expect(attempts.filter(({ abort }) => abort.mock.calls.length)).toEqual([attempts[0]])
})

test('passing a message on waits for a turn of its publisher', async () => {
  const hub = closeAfter(
    new Hub({ store: new MemoryStore(1e6), later: (task) => task(), grew: noop, sha256: (bytes) => bytes }),
  )
  const [send, later] = [vi.fn(), vi.fn()]
  await hub.subscribe('a', { feed: { room: 32_768, credit: Infinity, send }, start: 0, member: {} }).started
  send.mockClear()
  await hub.publish('a', pack(0), undefined, {
    from: { id: 'a' },
    account: { turns: { later }, take: noop, give: noop },
  })
  expect(send).not.toHaveBeenCalled()
  later.mock.calls[0][0]()
  expect(send).toHaveBeenCalledOnce()
})

test('a router knows only so many others', async () => {
  const cap = 1024
  const broker = () => ({ connect: async () => {}, close: async () => {}, subscribe: () => noop })
  const parts = {
    registry: { replicateTo: noop, removeOwner: noop },
    registrar: {},
    relay: { reachFar: noop },
    settings: { log: noop, info: { hostname: 'host' } },
    topics: { hub: { presence: {} } },
  }
  const cluster = closeAfter(new Cluster(parts, { mesh: 'test', lease: 5000, broker }))
  const meet = (n) => cluster.message(`${n}`, 'talk', pack(null), 'all')
  for (const n of range(cap)) meet(n)
  expect(() => meet(cap)).toThrow('routers')
})

test('registrations over HTTP are capped', async () => {
  const [cap, count] = [100_000, vi.fn()]
  const parts = {
    registry: { put: noop, remove: noop },
    registrar: { holderOf: noop, admitUnconnected: noop },
    connections: { state: 'running' },
    accounts: { ofUser: () => ({ take: noop, give: noop }), memory: { add: noop, remove: noop } },
    rights: {},
    origins: { clientOf: () => ({ size: 0 }) },
    refusals: { count },
  }
  const body = ({ id }) => Buffer.from(`{"url":"http://127.0.0.1:1/kite","kite":{"id":"${id}"}}`)
  const page = closeAfter(new HttpRegistrar(parts, body)).route('/register', false)
  const response = { writeHead: () => response, setHeader: () => response, end: noop }
  for (const id of range(cap + 1)) await page({ id, socket: {} }, response)
  expect(count.mock.calls).toMatchObject([[refusal('registrations')]])
})

test('a router closes a circuit for which replayBytes waits, and its session resumes when the kite reads again', async () => {
  const hub = await router({ limits: { replayBytes: 10_000 } })
  const wire = await proxy(hub.url)
  const callee = await readyKite({ url: wire.url, name: 'slow', methods: { size: ({ length }) => length } })
  const peers = range(4).map(() => kite(hub.url).peer({ name: 'slow' }))
  await Promise.all(peers.map((peer) => peer.tell('kite.ping')))
  wire.stall()
  const sizes = Promise.all(peers.map((peer) => peer.remote.size(Buffer.alloc(30_000))))
  await until(() => expect(hub.stats().limitRefusals).toHaveProperty(['limits.replayBytes']))
  wire.unstall()
  expect(await sizes).toEqual(peers.map(() => 30_000))
  expect(callee.stats().resumptions).toBeGreaterThan(0)
})
