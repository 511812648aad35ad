import { jetstreamManager } from '@nats-io/jetstream'
import { connect } from '@nats-io/transport-node'
import { Router } from 'kitemesh'
import { unpack } from 'msgpackr'
import { describe, expect, test, vi } from 'vitest'
import { Bus } from '../../src/cluster/bus.js'
import { MemoryStore } from '../../src/stores/memory.js'
import { Tail } from '../../src/topics/tail.js'
import { closeAfter } from '../support/leaks.js'
import { failure, kite, range, readyKite, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { routerProcess } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

async function routers(count, options, config) {
  const nats = await natsServer(config)
  const cluster = { servers: nats.url, lease: 1500 }
  const all = []
  for (const _ of range(count)) all.push(await router({ cluster, ...options }))
  return { all, cluster, nats }
}

/** The one stream of a NATS server, as any tool sees it. */
async function streamAt({ url }) {
  const client = await connect({ servers: url, reconnect: false })
  closeAfter({ close: () => client.close() })
  const { streams } = await jetstreamManager(client)
  const [{ config }] = await streams.list().next()
  return { streams, config }
}

const presences = ({ members }) => members.map(({ presence }) => presence).sort()

describe.skipIf(lacks('nats-server'))('topics across a cluster', () => {
  test('reach the subscribers of every router in one order, and no router that has none', async () => {
    const { all } = await routers(3, {}, 'max_payload: 2MB')
    const [name, large, told] = ['a b.*.>\r\n', 'x'.repeat(1_048_500), vi.spyOn(Tail.prototype, 'entry')]
    const ears = await Promise.all(all.slice(1).map(({ url }) => listenTo(kite(url), name)))
    await Promise.all(
      all.map(({ url }, at) =>
        publishAll(
          kite(url),
          range(200).map((n) => 200 * at + n),
          name,
        ),
      ),
    )
    await publishAll(all[0], [large], name)
    const stored = (await all[0].topic(name).history({ limit: 1000 })).map(({ value }) => value)
    expect(stored.slice(0, -1).toSorted((a, b) => a - b)).toEqual(range(600))
    for (const { hears } of ears) await hears(stored)
    expect(new Set(told.mock.contexts).size).toBe(2)
  })

  test('are stored as envelopes of plain MessagePack, in a stream with the limits of the options', async () => {
    const nats = await natsServer()
    const hub = await router({ cluster: { servers: nats.url, storage: 'memory' }, topics: { history: 7 } })
    const me = kite({ url: hub.url, name: 'ada' })
    const { cursor } = await me.topic('room').publish({ text: 'hi' })
    const { streams, config } = await streamAt(nats)
    const envelope = unpack((await streams.getMessage(config.name, { seq: Number(cursor.split('-')[1]) })).data)
    expect({ ...envelope, value: unpack(envelope.value) }).toEqual({
      version: 1,
      topic: 'room',
      at: expect.any(Number),
      from: { id: me.id, name: 'ada', username: null },
      value: { text: 'hi' },
    })
    expect(config).toMatchObject({ storage: 'memory', num_replicas: 1, max_msgs_per_subject: 8 })
  })

  test('fail with advice where NATS has no JetStream, while calls work, and work once it has', async () => {
    const nats = await natsServer('', -1, false)
    const [east, west] = [await router({ cluster: nats.url, logger() {} }), await router({ cluster: nats.url })]
    await readyKite({ url: west.url, id: 'far' })
    const me = kite(east.url)
    for (const room of [me.topic('room'), east.topic('room')])
      for (const error of await Promise.all([room.publish(1), room.subscribe(), room.history()].map(failure)))
        expect(error).toMatchObject({
          message: expect.stringContaining('Start nats-server with -js'),
          mayHaveRun: false,
        })
    expect(await me.peer('far').tell('kite.ping')).toBe('pong')
    await nats.close()
    await natsServer('', nats.port)
    await until(() => publishAll(me, [1]))
  })

  test('name the cause when NATS takes no message of that size, or no stream of that kind', async () => {
    const { all, cluster } = await routers(1)
    expect(await failure(publishAll(all[0], ['x'.repeat(1_048_500)]))).toMatchObject({
      type: 'tooLarge',
      limit: 'max_payload',
    })
    await publishAll(all[0], [1])
    const greedy = await router({ cluster: { ...cluster, mesh: 'other', replicas: 3 }, logger() {} })
    expect((await failure(publishAll(greedy, [1]))).message).toContain('cluster.replicas')
  })

  test('refuse a stream of a newer format, and leave it alone', async () => {
    const { all, cluster, nats } = await routers(1)
    await publishAll(all[0], [1]).then(() => all[0].close())
    const { streams, config } = await streamAt(nats)
    await streams.update(config.name, { description: 'kitemesh topics, format 2, epoch 0' })
    const older = await router({ cluster, topics: { history: 5 }, logger() {} })
    expect((await failure(publishAll(older, [2]))).message).toContain('newer kitemesh')
    expect((await streamAt(nats)).config.max_msgs_per_subject).toBe(1001)
  })

  test('go on after a gap when the stream has been deleted', async () => {
    const { all, nats } = await routers(1)
    const { hears } = await listenTo(kite(all[0].url))
    await publishAll(all[0], [1, 2, 3]).then(() => hears([1, 2, 3]))
    const { streams, config } = await streamAt(nats)
    await streams.delete(config.name)
    await publishAll(all[0], [4]).then(() => hears([1, 2, 3, 'gap', 4]))
  })

  test('wait at a router that has lost NATS, and then fail', async () => {
    const { all, nats } = await routers(1, { logger() {}, timeout: 200 })
    await nats.close()
    for (const host of [kite({ url: all[0].url, timeout: 200 }), all[0]])
      expect(await failure(publishAll(host, [1]))).toMatchObject({ type: 'timeout' })
  })

  test.each([
    ['in the middle', [1, 2, 3]],
    ['at the end', [1, 2]],
  ])('bring a message that NATS loses %s', async (_, values) => {
    const { all } = await routers(1)
    const { hears } = await listenTo(kite(all[0].url))
    await publishAll(all[0], [1]).then(() => hears([1]))
    vi.spyOn(Tail.prototype, 'entry').mockReturnValueOnce()
    await publishAll(all[0], values.slice(1)).then(() => hears(values))
  })

  test('let a subscriber catch up at a router that never had the topic, though its own has gone', async () => {
    const { all } = await routers(2)
    const wires = [await proxy(all[0].url), await proxy(all[1].url)]
    const me = kite({ url: wires.map(({ url }) => url) })
    const [busy, quiet] = [await listenTo(me), await listenTo(me, 'quiet')]
    await publishAll(all[0], [1]).then(() => busy.hears([1]))
    for (const wire of wires) wire.down()
    await publishAll(all[0], range(1500), 'other')
    await publishAll(all[0], [2, 3]).then(() => all[0].close())
    wires[1].up()
    await busy.hears([1, 2, 3])
    await publishAll(all[1], [9], 'quiet').then(() => quiet.hears([9]))
  })

  test('have members from every router, also for one that starts later or has missed a change', async () => {
    const { all, cluster } = await routers(1)
    const { subscription } = await listenTo(kite(all[0].url), 'room', { presence: 'A' })
    const late = await listenTo(await router({ cluster }), 'room', { presence: 'B' })
    expect(presences(late.subscription)).toEqual(['A', 'B'])
    const { send } = Bus.prototype
    vi.spyOn(Bus.prototype, 'send').mockImplementation(function (to, kind, bytes) {
      return Buffer.from(bytes).includes('change\x93', 'latin1') || send.call(this, to, kind, bytes)
    })
    await subscription.setPresence('busy').then(() => late.hears(['update busy']))
    await subscription.close().then(() => late.hears(['update busy', 'leave busy']))
  })

  test('lose the members of a killed router once they can no longer resume', async () => {
    const { all, cluster } = await routers(1)
    const doomed = await routerProcess(0, { cluster, resumeWithin: 50 })
    const { hears } = await listenTo(all[0])
    await listenTo(kite({ url: doomed.url, autoReconnect: false }), 'room', { presence: 'B' })
    await hears(['join B'])
    await doomed.close()
    await hears(['join B', 'leave B'])
  })
})

test('a cluster refuses a store that its routers cannot share, and options that can never work', () => {
  const cluster = 'nats://127.0.0.1:1'
  expect(() => new Router({ cluster, topics: { store: new MemoryStore(1) } })).toThrow('cannot share')
  expect(() => new Router({ topics: { store: 'topics.db' } })).toThrow('sqliteStore')
  expect(() => new Router({ cluster: { servers: cluster, replicas: 0 } })).toThrow('cluster.replicas')
  expect(() => new Router({ cluster: { servers: cluster, storage: 'disk' } })).toThrow('cluster.storage')
})
