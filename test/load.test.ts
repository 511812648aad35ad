import { getEventListeners, once } from 'node:events'
import { method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import {
  collect,
  direct,
  failure,
  gate,
  idle,
  kite,
  never,
  PATHS,
  range,
  readyKite,
  relayed,
  router,
  server,
  until,
} from './support/mesh.js'
import { proxy } from './support/proxy.js'

describe.each(PATHS)('%s', (_, connect) => {
  test.each(['cancelled', 'timeout', 'disconnect'])('ctx.signal aborts with the reason %s', async (type) => {
    const [started, aborted] = [gate(), gate()]
    const wait = method(async ({ signal }) => {
      started.open()
      await once(signal, 'abort')
      aborted.open(signal.reason)
    })
    const { to, caller, callee } = await connect({ methods: { wait } })
    const cancel = new AbortController()
    const call = failure(to.tell('wait', [], { signal: cancel.signal, timeout: type === 'timeout' ? 200 : 0 }))
    await started.opened
    if (type === 'cancelled') cancel.abort('my reason')
    if (type === 'disconnect') await caller.close()
    expect(await call).toMatchObject({ type, mayHaveRun: true })
    expect((await aborted.opened).type).toBe(type)
    await idle(caller, callee)
  })

  test('a drain finishes a running call and its stream, and refuses new ones as safe to retry', async () => {
    const finish = gate()
    async function* slow() {
      yield await finish.opened
    }
    const { to, callee } = await connect({ methods: { slow, quick() {} } })
    const running = collect(to.remote.slow())
    await until(() => expect(callee.stats().streams).toBe(1))
    const closed = callee.close({ drain: true })
    expect(await failure(to.remote.quick())).toMatchObject({ mayHaveRun: false })
    finish.open('done')
    expect(await running).toEqual(['done'])
    await closed
  })

  test('a drain has a deadline', async () => {
    const { to, callee } = await connect({ methods: { never } })
    const call = failure(to.tell('never', [], { timeout: 0 }))
    await until(() => expect(callee.stats().runningCalls).toBe(1))
    await callee.close({ drain: 50 })
    expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
  })
})

test('a drain waits until a last answer has been acknowledged, over a new link if need be', async () => {
  const [started, finish] = [gate(), gate()]
  const hub = await server({ methods: { slow: () => started.open() ?? finish.opened } })
  const wire = await proxy(hub.url)
  const running = kite(wire.url).tell('slow')
  await started.opened
  const closed = hub.close({ drain: true })
  wire.silence()
  finish.open('done')
  await new Promise((resolve) => setTimeout(resolve, 100))
  wire.cut()
  expect(await running).toBe('done')
  await closed
})

test('a signal that is already aborted sends nothing, and a shared one has one listener, which goes with the last call', async () => {
  const { to, callee } = await direct({ methods: { note() {} } })
  expect(await failure(to.tell('note', [], { signal: AbortSignal.abort() }))).toMatchObject({
    type: 'cancelled',
    mayHaveRun: false,
  })
  const { signal } = new AbortController()
  const calls = range(50).map(() => to.tell('note', [], { signal }))
  expect(getEventListeners(signal, 'abort')).toHaveLength(1)
  await Promise.all(calls)
  expect([callee.stats().methods.note.calls, getEventListeners(signal, 'abort').length]).toEqual([50, 0])
})

test('the time left travels, less the wait for a connection, whatever the clocks say', async () => {
  const hub = await server({ methods: { left: method((ctx) => ctx.deadline - Date.now()) } })
  const caller = kite({ url: hub.url, auth: () => new Promise((go) => setTimeout(go, 300, { type: 'none', key: '' })) })
  const left = caller.tell('left', [], { timeout: 20_000 })
  vi.spyOn(Date, 'now').mockReturnValue(0)
  expect(await left).toBeLessThanOrEqual(19_750)
  expect(await left).toBeGreaterThan(10_000)
})

const onMethod = (limit, work) => ({ methods: { work: method(limit, (_, n) => work(n)) } })
const onKite = (limit, work) => ({ ...limit, methods: { work } })

describe.each([
  ['a method', onMethod, direct],
  ['a kite', onKite, direct],
])('a limit on %s', (_, limited, connect) => {
  test('concurrency holds, in order, and a cancelled call keeps its slot until its work ends', async () => {
    const gates = range(4).map(gate)
    const started = []
    const { to, callee } = await connect(limited({ concurrency: 2 }, (n) => started.push(n) && gates[n].opened))
    const cancel = new AbortController()
    const first = failure(to.tell('work', 0, { signal: cancel.signal }))
    const rest = [1, 2, 3].map((n) => to.remote.work(n))
    await until(() => expect(callee.stats().runningCalls).toBe(4))
    cancel.abort()
    await Promise.all([first, to.tell('kite.ping')])
    expect(started).toEqual([0, 1])
    for (const each of gates) each.open()
    await Promise.all(rest)
    expect(started).toEqual([0, 1, 2, 3])
  })

  test('past the queue comes requestLimitError; queued work that is given up never starts; all settles', async () => {
    const stuck = gate()
    const work = vi.fn(() => stuck.opened)
    const { hub, to, callee, caller } = await connect({
      ...limited({ concurrency: 1 }, work),
      limits: { queuedCalls: 10 },
    })
    const cancel = new AbortController()
    const calls = range(11).map((n) => failure(to.tell('work', n, n === 5 ? { signal: cancel.signal } : {})))
    expect(await failure(to.remote.work())).toMatchObject({ type: 'requestLimitError', mayHaveRun: false })
    cancel.abort()
    await until(() => expect(callee.stats().runningCalls).toBe(10))
    await caller.close()
    await Promise.all(calls)
    await until(() => expect(callee.connections).toEqual([]))
    stuck.open()
    await (hub ? kite(hub.url).peer(callee.id) : kite(callee.url)).remote.work('later')
    expect(work.mock.calls).toEqual([[0], ['later']])
  })

  test('a rate may be infinite, and one that no timer or queue can keep is refused', async () => {
    const { to, callee } = await connect(limited({ rate: Infinity }, () => 1))
    expect(await to.remote.work()).toBe(1)
    for (const rate of [null, '2', { limit: 1, interval: 2 ** 31 }, { limit: 1, interval: Infinity }])
      expect(() => callee.expose({ other: method({ rate }, () => {}) })).toThrow('concurrency and rate')
  })

  test('rate holds calls back until the next interval', async () => {
    const { to } = await connect(limited({ rate: { limit: 2, interval: 150 } }, () => Date.now()))
    const times = await Promise.all(range(5).map(() => to.remote.work()))
    for (const at of [2, 3, 4]) expect(times[at] - times[at - 2]).toBeGreaterThanOrEqual(140)
  })

  test('replies and callbacks do not wait behind handlers', async () => {
    const { to } = await connect(
      limited({ concurrency: 1 }, async (callback) => (await callback(() => 'inner')).toUpperCase()),
    )
    expect(await Promise.all(range(3).map(() => to.remote.work((inner) => inner())))).toEqual([
      'INNER',
      'INNER',
      'INNER',
    ])
  })
})

test('answers that outrun the reader slow its later calls, and none is lost', async () => {
  const { to, callee } = await direct({
    methods: { big: () => Buffer.alloc(500_000) },
    limits: { replayBytes: 2_000_000 },
  })
  let most = 0
  const size = async () => {
    const { length } = await to.remote.big()
    most = Math.max(most, callee.stats().bufferedBytes)
    return length
  }
  expect(await Promise.all(range(100).map(size))).toEqual(range(100).map(() => 500_000))
  expect(most).toBeLessThan(2_600_000)
})

test("a kite that stops reading fails only those who send to it, and the router's buffer is capped", async () => {
  const cap = 2_000_000
  const hub = await router({ limits: { replayBytes: cap } })
  const wire = await proxy(hub.url)
  await readyKite({ url: wire.url, name: 'deaf', methods: { take() {} } })
  await readyKite({ url: hub.url, name: 'fine' })
  const senders = range(16).map(() => kite({ url: hub.url, limits: { replayBytes: 8_000_000 } }))
  const peers = senders.map((sender) => sender.peer({ name: 'deaf' }))
  await Promise.all(peers.map((peer) => peer.remote.take()))
  wire.stall()
  const chunk = Buffer.alloc(1_000_000)
  const calls = peers.flatMap((peer) => range(10).map(() => failure(peer.tell('take', [chunk], { timeout: 1500 }))))
  let [most, over] = [0, false]
  const errors = Promise.all(calls).finally(() => {
    over = true
  })
  while (!over) {
    expect(await senders[0].peer({ name: 'fine' }).tell('kite.ping')).toBe('pong')
    most = Math.max(most, hub.stats().bufferedBytes)
  }
  expect(new Set((await errors).map(({ type }) => type))).toEqual(new Set(['timeout', 'requestLimitError']))
  expect(most).toBeGreaterThan(0)
  expect(most).toBeLessThan(cap + 600_000)
  wire.cut()
})

test('a sender that was paused goes on when the reader does', async () => {
  const hub = await router()
  const wire = await proxy(hub.url)
  await readyKite({ url: wire.url, name: 'slow', methods: { size: (bytes) => bytes.length } })
  const peers = range(8).map(() => kite(hub.url).peer({ name: 'slow' }))
  await Promise.all(peers.map((peer) => peer.tell('kite.ping')))
  wire.stall()
  const sizes = Promise.all(peers.map((peer) => peer.remote.size(Buffer.alloc(5_000_000))))
  await until(() => expect(hub.stats().bufferedBytes).toBeGreaterThan(0))
  wire.unstall()
  expect(await sizes).toEqual(peers.map(() => 5_000_000))
})

describe('a draining router', () => {
  test('lets a relayed call finish, while a new one fails as safe to retry', async () => {
    const finish = gate()
    const { hub, to, callee } = await relayed({ methods: { slow: () => finish.opened } }, { resumeWithin: 300 })
    const running = to.remote.slow()
    await until(() => expect(callee.stats().runningCalls).toBe(1))
    const closed = hub.close({ drain: true })
    await to.ready()
    const late = failure(to.tell('kite.ping', [], { timeout: 1000 }))
    finish.open('done')
    expect(await running).toBe('done')
    await closed
    expect(await late).toMatchObject({ mayHaveRun: false })
  })

  test('sends kites that know another router there, with their calls', async () => {
    const hubs = [await router(), await router()]
    const url = hubs.map((hub) => hub.url)
    const finish = gate()
    const callee = await readyKite({ url, name: 'callee', methods: { slow: () => finish.opened } })
    const running = kite({ url }).peer({ name: 'callee' }).remote.slow()
    await until(() => expect(callee.stats().runningCalls).toBe(1))
    await hubs[0].close({ drain: true })
    finish.open('done')
    expect(await running).toBe('done')
  })
})
