import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { errorLog } from '../support/log.js'
import { failure, gate, kite, PATHS, range, readyKite, router, server, until } from '../support/mesh.js'
import { proxy, slowProxy } from '../support/proxy.js'

describe.each(PATHS)('a one-way message that is lost %s is logged', (_, connect) => {
  const methods = {
    note() {},
    fail() {
      throw new Error('The disk is full')
    },
  }

  test.each([
    ['ntoe', [], 'sender', 'Method not found: ntoe'],
    ['note', [Symbol()], 'sender', 'Cannot send args[0]'],
    ['note', [new Uint8Array(17 * 2 ** 20)], 'sender', 'limits.messageBytes'],
    ['fail', [], 'receiver', 'The disk is full'],
  ])('"%s", case %#', async (name, args, where, why) => {
    const logs = { sender: errorLog(), receiver: errorLog() }
    const { to } = await connect({ methods, ...logs.receiver.options }, logs.sender.options)
    to.send(name, args)
    await until(() => expect(logs[where].lines).toEqual([expect.stringContaining(why)]))
    expect(logs[where].lines[0]).toContain(`one-way message "${name}"`)
  })

  test('each refusal by its sender, and only the first by its receiver', async () => {
    const [sender, receiver] = [errorLog(), errorLog()]
    const { to } = await connect(receiver.options, sender.options)
    for (const _ of range(3)) to.send('ntoe')
    await to.tell('kite.ping')
    expect([sender.lines.length, receiver.lines.length]).toEqual([3, 1])
  })
})

test('one-way messages that were under way when their session ended are logged, and no others', async () => {
  const { lines, options } = errorLog()
  const hub = await server({ methods: { note() {} } })
  const wire = await proxy(hub.url)
  const client = await readyKite({ url: wire.url, resumeWithin: 50, ...options })
  client.send('note')
  await client.tell('kite.ping')
  wire.down()
  for (const _ of range(3)) client.send('note')
  await until(() => expect(lines).toEqual([expect.stringContaining('3 one-way messages "note" may not have arrived')]))
})

test('the end of a subscription is no message whose loss is logged', async () => {
  const { lines, options } = errorLog()
  const wire = await proxy((await router()).url)
  const client = await readyKite({ url: wire.url, resumeWithin: 50, ...options })
  const news = await client.topic('news').subscribe()
  wire.down()
  await news[Symbol.asyncIterator]().return()
  await until(() => expect(client.connections).toEqual([]))
  await client.close()
  expect(lines).toEqual([])
})

describe('closing flushes one-way messages while bytes move', () => {
  const SLOW = { roundTrip: 40, rate: 250_000 }
  const burst = (to) => {
    for (const index of range(100)) to.send('note', [index, new Uint8Array(8000)])
  }

  function notes() {
    const seen = []
    return { seen, methods: { note: (index) => void seen.push(index), hang: () => gate().opened }, ...errorLog() }
  }

  test('from a client, whose open calls fail at once', async () => {
    const { seen, methods, lines, options } = notes()
    const hub = await server({ methods })
    const client = await readyKite({ url: (await slowProxy(hub.url, SLOW)).url, ...options })
    burst(client)
    const open = failure(client.tell('kite.ping'))
    const closed = client.close()
    expect([(await open).type, client.state, seen.length < 100]).toEqual(['disconnect', 'closed', true])
    await closed
    expect([seen, lines]).toEqual([range(100), []])
    await until(() => expect(hub.connections).toEqual([]), 2000)
  })

  test('through a router', async () => {
    const { seen, methods, lines, options } = notes()
    const hub = await router()
    await readyKite({ url: hub.url, id: 'worker', methods })
    const client = kite({ url: (await slowProxy(hub.url, SLOW)).url, ...options })
    await client.peer('worker').tell('kite.ping')
    burst(client.peer('worker'))
    await client.close()
    expect([seen, lines]).toEqual([range(100), []])
  })

  test.each(['a connection', 'the server'])('from a server that closes %s', async (what) => {
    const { seen, methods, lines, options } = notes()
    const hub = await server(options)
    await readyKite({ url: (await slowProxy(hub.url, SLOW)).url, methods })
    const [connection] = hub.connections
    burst(connection.kite)
    await (what === 'the server' ? hub : connection).close()
    expect([seen, lines]).toEqual([range(100), []])
  })

  test('and logs the rest when they stop', async () => {
    const { methods, lines, options } = notes()
    const wire = await proxy((await server({ methods })).url)
    const client = await readyKite({ url: wire.url, ...options })
    wire.silence()
    burst(client)
    await client.close()
    const counts = lines.map((line) => Number(/^(\d+) one-way messages "note"/.exec(line)?.[1] ?? 1))
    expect(counts.reduce((sum, count) => sum + count, 0)).toBe(100)
  })
})

test.each(['timeout', 'cancelled'])('a large call that ends in %s on its way does not start', async (type) => {
  const store = vi.fn()
  const hub = await server({ methods: { store } })
  const client = await readyKite({ url: (await slowProxy(hub.url, { roundTrip: 40, rate: 250_000 })).url })
  const options = type === 'timeout' ? { timeout: 300 } : { signal: AbortSignal.timeout(300) }
  expect((await failure(client.tell('store', [new Uint8Array(600_000)], options))).type).toBe(type)
  await client.tell('store', [new Uint8Array(40_000)])
  expect(store.mock.calls.map(([bytes]) => bytes.length)).toEqual([40_000])
})

test('calls start in order at the successor of a worker that hung', async () => {
  const hub = await router()
  const wire = await proxy(hub.url)
  const started = []
  const worker = { id: 'ledger', methods: { add: (index) => void started.push(index) } }
  await readyKite({ url: wire.url, autoReconnect: { maxAttempts: 1 }, ...worker, ...errorLog().options })
  const caller = kite({ url: hub.url })
  const peers = [caller.peer('ledger'), caller.peer({ method: 'add' })]
  for (const peer of peers) await peer.tell('kite.ping')
  const calls = []
  const call = () =>
    calls.push(peers[calls.length % 2].tell('add', [calls.length, new Uint8Array(20_000)]).catch((error) => error))

  wire.freeze()
  // More than the session sends without an acknowledgement, so the rest waits in it.
  for (const _ of range(300)) call()
  await sleep(0)
  wire.down()
  await until(() => expect(caller.connections[0].state).toBe('suspended'))
  for (const _ of range(20)) call()
  await readyKite({ url: hub.url, ...worker })

  const failed = (await Promise.all(calls)).filter(Boolean)
  expect(failed.every(({ mayHaveRun }) => mayHaveRun)).toBe(true)
  expect(failed.length).toBeLessThan(300)
  expect(started).toEqual(range(320).slice(failed.length))
})

describe('a kite that is listed at an address where another now listens', () => {
  async function stale(listed, listener) {
    const [hub, get] = [await router(), vi.fn()]
    const { url } = await server({ methods: { get }, ...listener })
    await kite({ url: hub.url, ...listed }).kontrol.register(url)
    return { get, caller: kite({ url: hub.url }) }
  }

  test('gets no call, from a peer or from createKite', async () => {
    const { get, caller } = await stale({ name: 'cache' }, { name: 'orders' })
    const why = expect.stringContaining('The kite that answers is "orders"')
    expect(await failure(caller.peer({ name: 'cache' }).tell('get'))).toMatchObject({
      type: 'peerNotFound',
      mayHaveRun: false,
      message: why,
    })
    const made = caller.kontrol.createKite(await caller.kontrol.fetchKite({ query: { name: 'cache' } }), {
      autoReconnect: false,
    })
    expect((await failure(made.tell('get'))).message).toEqual(why)
    expect(get).not.toHaveBeenCalled()
  })

  test('gets none by its id, though one of the same name takes calls by that name', async () => {
    const { get, caller } = await stale({ name: 'cache', id: 'old' }, { name: 'cache', id: 'new' })
    expect((await failure(caller.peer('old').tell('get'))).type).toBe('peerNotFound')
    expect(get).not.toHaveBeenCalled()
    await caller.peer({ name: 'cache' }).tell('get')
    expect(get).toHaveBeenCalledOnce()
  })
})
