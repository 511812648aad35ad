import { setTimeout as pause } from 'node:timers/promises'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { gate, kite, range, readyKite, router, server, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { routerProcess, startScript } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

// Every kite here runs on the default options, so a call that passes has passed within its 10 s.

async function* ticks() {
  for (let n = 0; ; n++) yield await pause(5, n)
}

/** Has a call, a stream and a first call under way while `fault` strikes. None may fail. */
async function survives({ workerUrl, callerUrl }, fault) {
  const finish = gate()
  const slow = vi.fn(() => finish.opened)
  const worker = await readyKite({ url: workerUrl, name: 'worker', methods: { slow, ticks } })
  const [caller, newcomer] = [kite(callerUrl), await readyKite(callerUrl)]
  const states = []
  worker.on('state', (state) => states.push(state))
  const { remote } = caller.peer({ name: 'worker' })
  const [open, stream] = [remote.slow(), await remote.ticks()]
  fault()
  finish.open('done')
  const later = [caller, newcomer].map((from) => from.peer({ name: 'worker' }).tell('kite.ping'))
  expect(await Promise.all([open, ...later])).toEqual(['done', 'pong', 'pong'])
  for (const n of range(50)) expect((await stream.next()).value).toBe(n)
  expect([slow.mock.calls.length, states]).toEqual([1, []])
}

test("a silent drop of a worker's link fails no call and no stream", async () => {
  const { url } = await router()
  const wire = await proxy(url)
  await survives({ workerUrl: wire.url, callerUrl: url }, wire.silence)
})

test.skipIf(lacks('nats-server'))("a worker's router that freezes fails no call and no stream", async () => {
  const { url: cluster } = await natsServer()
  const [{ url }, frozen] = [await router({ cluster }), await routerProcess(0, { cluster })]
  await survives({ workerUrl: [frozen.url, url], callerUrl: url }, () => frozen.child.kill('SIGSTOP'))
})

test('what is published once a link is suspected waits for the next', async () => {
  const [first, second] = [await router(), await router()]
  const wire = await proxy(first.url)
  const client = await readyKite({ url: [wire.url, wire.url, second.url], methods: { hello() {} } })
  const { queued } = wire.queue()
  wire.silence()
  await until(() => expect(queued).not.toEqual([]))
  await client.topic('news').publish('hello')
  expect([first.stats().published, second.stats().published]).toEqual([0, 1])
})

test('a handler that blocks its loop for 12 s loses no session', async () => {
  const { url } = await router()
  const worker = startScript(`
    import { Kite } from 'kitemesh'
    const block = () => Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 12_000)
    await new Kite({ url: '${url}', name: 'worker', methods: { block, kept: () => () => 'kept' } }).ready()
    console.log('ready')`)
  await worker.printed(/ready/)
  const peer = kite(url).peer({ name: 'worker' })
  const kept = await peer.remote.kept()
  expect([await peer.with({ timeout: 25_000 }).block(), await kept()]).toEqual(['timed-out', 'kept'])
})

test('a suspected link that answers after all is kept', async () => {
  const hub = await server()
  const wire = await proxy(hub.url)
  const client = await readyKite({ url: wire.url, methods: { hello() {} } })
  const events = vi.fn()
  client.on('close', events).on('open', events)
  const { queued } = wire.queue()
  wire.stall()
  const before = client.tell('kite.echo', 1)
  await until(() => expect(queued).not.toEqual([]))
  const during = client.tell('kite.echo', 2)
  wire.unstall()
  expect([await before, await during, events.mock.calls]).toEqual([1, 2, []])
  await until(() => expect(queued.filter((socket) => !socket.resume().destroyed)).toEqual([]))
})

test('a kite that finds another server beside a silent one still gets the answers of the first', async () => {
  const finish = gate()
  const [first, second] = await Promise.all(
    ['first', 'second'].map((name) => server({ methods: { name: () => name, slow: () => finish.opened } })),
  )
  const wire = await proxy(first.url)
  const client = await readyKite({ url: [wire.url, second.url] })
  wire.stall()
  const slow = client.remote.slow()
  await until(() => expect(second.connections).toHaveLength(1))
  expect(await client.remote.name()).toBe('second')
  finish.open('done')
  wire.unstall()
  expect(await slow).toBe('done')
  await until(() => expect(first.connections).toEqual([]))
})

describe('balanced calls', () => {
  async function workers() {
    const { url } = await router()
    const wire = await proxy(url)
    const start = (id, at = url) => readyKite({ url: at, id, name: 'worker', methods: { who: () => id } })
    await start('away', wire.url)
    return { wire, start, caller: kite(url) }
  }

  test('that wait for a kite which is away go to one that comes', async () => {
    const { wire, start, caller } = await workers()
    const { remote } = caller.peer({ name: 'worker' })
    await remote.who()
    wire.down()
    await until(() => expect(caller.connections[0].state).toBe('suspended'))
    const calls = range(5).map(() => remote.who())
    await start('new')
    expect(await Promise.all(calls)).toEqual(Array(5).fill('new'))
  })

  test('that wait for the first answer of a frozen kite go to another', async () => {
    const { wire, start, caller } = await workers()
    await start('there')
    wire.queue()
    wire.freeze()
    const { remote } = caller.peer({ name: 'worker' })
    expect(await Promise.all(range(6).map(() => remote.who()))).toEqual(Array(6).fill('there'))
  })

  test('by shard wait for their kite a while, and then go to another before they time out', async () => {
    const { wire, start, caller } = await workers()
    const { remote } = caller.peer({ name: 'worker' }, { shardBy: (_, [key]) => key })
    await start('there')
    await until(async () => expect(new Set(await Promise.all(range(20).map(remote.who))).size).toBe(2))
    wire.down()
    await until(() => expect(caller.connections.map(({ state }) => state)).toContain('suspended'))
    expect(await Promise.all(range(20).map((key) => remote.who(key)))).toEqual(Array(20).fill('there'))
  })
})

describe('on the default heartbeat, a router gives up the silent link of a kite', () => {
  test.each([
    ['with methods within 10 s', { methods: { hello() {} } }, 10_000],
    ['with none within 50 s', {}, 50_000],
  ])('%s', async (_, options, within) => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    onTestFinished(() => vi.useRealTimers())
    const hub = await router()
    const wire = await proxy(hub.url)
    const client = await readyKite({ url: wire.url, ...options })
    wire.queue()
    wire.silence()
    vi.advanceTimersByTime(within / 2)
    expect([client.state, hub.stats().kites]).toEqual(['open', 1])
    vi.advanceTimersByTime(within / 2)
    expect([client.state, hub.stats().kites]).toEqual(['reconnecting', 0])
    vi.useRealTimers()
  })
})
