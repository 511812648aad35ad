import { describe, expect, test, vi } from 'vitest'
import { MemoryCap } from '../src/limits/memory-cap.js'
import { Refusals } from '../src/limits/refusals.js'
import { request } from './support/http.js'
import { refusal } from './support/limits.js'
import { failure, gate, never, range, router, server, until } from './support/mesh.js'
import { proxy } from './support/proxy.js'
import { as, auth } from './support/users.js'

describe('past maxBufferedBytes, the connection that holds the most goes, and the others stay', () => {
  test.each([
    ['answers that it does not read', (me) => range(40).map(() => me.remote.big().catch(() => {}))],
    [
      'functions that it has passed',
      async (me) => {
        for (const _ of range(8)) await me.remote.store(range(1000).map(() => () => {})).catch(() => {})
      },
    ],
  ])('%s', async (kind, load) => {
    const stored = []
    const methods = {
      big: () => Buffer.alloc(200_000),
      store: (list) => stored.push(list),
    }
    const hub = await server({ auth, methods, maxBufferedBytes: 4e6, limits: { decodedBytes: 1e7 } })
    const wire = await proxy(hub.url)
    const [honest, greedy] = [await as(hub, 'ada'), await as(wire, 'eve', { autoReconnect: false })]
    const gone = new Promise((resolve) =>
      hub.on('disconnect', ({ identity }, { message }) => resolve([identity, message])),
    )
    if (kind.includes('not read')) wire.stall()
    load(greedy)
    expect(await gone).toEqual([{ username: 'eve' }, expect.stringContaining('(maxBufferedBytes)')])
    expect(await honest.tell('kite.ping')).toBe('pong')
    await until(() => expect(hub.stats().heldBytes).toBeLessThan(100_000))
    wire.cut()
  })
})

test('of many small holdings of one user and one large of another, the user who holds most loses', async () => {
  const evicted = []
  const cap = new MemoryCap(1000, new Refusals(() => {}))
  const add = (name, account, heldBytes) => cap.add({ account, heldBytes, evict: () => evicted.push(name) })
  const [ada, eve] = [{}, {}]
  add('ada', ada, 300)
  for (const n of range(8)) add(`eve ${n}`, eve, 100)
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
  const askLarge = () => void ask(JSON.stringify(Array(20_000).fill(0.1))).catch(() => {})
  for (const _ of range(20)) askLarge()
  // Some of those may be refused by themselves, which leaves the kite under the cap.
  const more = setInterval(askLarge, 20)
  const answers = await Promise.all(asked).finally(() => clearInterval(more))
  for (const { body } of answers) expect(JSON.stringify(body)).toContain('(maxBufferedBytes)')
  expect(hub.stats().limitRefusals.maxBufferedBytes).toBeGreaterThan(3)
  wire.cut()
})

test('running calls are refused at a third of the cap, while a modest user is served, and count until they end', async () => {
  const [released, large] = [gate(), Buffer.alloc(190_000)]
  const keep = vi.fn(() => released.opened)
  // A quarter is set aside for those who have not logged in, which leaves 2 MB for calls.
  const hub = await server({ auth, methods: { keep }, maxBufferedBytes: 8e6 })
  const [ada, eve] = [await as(hub, 'ada'), await as(hub, 'eve')]
  const running = []
  for (const n of range(10)) {
    running.push(eve.remote.keep(large))
    await until(() => expect(keep).toHaveBeenCalledTimes(n + 1))
  }
  for (const user of [eve, ada])
    expect(await failure(user.remote.keep(large))).toMatchObject({ ...refusal('maxBufferedBytes'), mayHaveRun: false })
  expect(hub.stats()).toMatchObject({ connections: 2, limitRefusals: { maxBufferedBytes: 2 } })
  // This leaves less room than a modest call needs.
  running.push(eve.remote.keep(Buffer.alloc(75_000)))
  await until(() => expect(keep).toHaveBeenCalledTimes(11))
  const modest = Buffer.alloc(15_000)
  expect(await failure(eve.tell('kite.echo', [modest]))).toMatchObject(refusal('maxBufferedBytes'))
  expect(await ada.tell('kite.echo', [modest])).toHaveLength(15_000)
  released.open('done')
  await Promise.all(running)
  expect(await eve.remote.keep(large)).toBe('done')
  await until(() => expect(hub.stats().heldBytes).toBeLessThan(100_000))
})
