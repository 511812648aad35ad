import { describe, expect, test, vi } from 'vitest'
import { Bus } from '../../src/cluster/bus.js'
import { kite, range, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { routerProcess } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy, slowProxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

async function routers(count) {
  const cluster = { servers: (await natsServer()).url, lease: 1500 }
  const all = []
  for (const _ of range(count)) all.push(await router({ cluster, resumeWithin: 50 }))
  return { all, cluster }
}

describe.skipIf(lacks('nats-server'))('topics across a cluster', () => {
  test('reach every subscriber, and only the routers that have one', async () => {
    const {
      all: [east, west, idle],
    } = await routers(3)
    const name = 'a b.*.>\r\n'
    const ears = await Promise.all([east, west].map(({ url }) => listenTo(kite(url), name)))
    const receivers = []
    const { send } = Bus.prototype
    vi.spyOn(Bus.prototype, 'send').mockImplementation(function (...args) {
      if (!receivers.some(({ bus }) => bus === this))
        receivers.push({ bus: this, heard: vi.spyOn(this.listener, 'message') })
      return send.apply(this, args)
    })
    await until(() => expect(receivers).toHaveLength(3))
    const large = 'x'.repeat(1_048_500)
    await publishAll(kite(east.url), [...range(500), large], name)
    for (const { hears } of ears) await hears([...range(500), large])
    const counts = receivers.map(({ heard }) => heard.mock.calls.filter(([, kind]) => kind === 'topic').length)
    expect([counts.filter((count) => count > 100).length, idle.stats().topics]).toEqual([1, 0])
  })

  test('a router that had no subscriber fetches the history for one that comes back there', async () => {
    const {
      all: [east, west],
    } = await routers(2)
    const wires = [await proxy(east.url), await proxy(west.url)]
    const { hears } = await listenTo(kite({ url: wires.map(({ url }) => url) }))
    await publishAll(east, [1]).then(() => hears([1]))
    for (const wire of wires) wire.down()
    for (const n of [2, 3, 4]) await publishAll(n % 2 ? west : east, [n])
    wires[1].up()
    await hears([1, 2, 3, 4])
  })

  test('a drain costs its subscribers nothing', async () => {
    const { all } = await routers(2)
    const url = all.map((each) => each.url)
    const [{ hears }, me] = [await listenTo(kite({ url })), kite({ url })]
    let [count, closed] = [0, false]
    await publishAll(me, [count++])
    const closing = all[0].close({ drain: true }).then(() => {
      closed = true
    })
    while (!closed) await publishAll(me, [count++])
    await closing.then(() => hears(range(count)))
  })

  test('a drain costs a publisher nothing, though no subscriber holds that router', async () => {
    const { all } = await routers(2)
    const way = await slowProxy(all[1].url, { roundTrip: 100 })
    const [{ hears }, me] = [await listenTo(all[1]), kite({ url: [all[0].url, way.url] })]
    let [count, closed] = [0, false]
    await publishAll(me, [count++])
    const closing = all[0].close({ drain: true }).then(() => {
      closed = true
    })
    while (!closed) await publishAll(me, [count++])
    await closing.then(() => hears(range(count)))
  })

  test('a subscriber that comes back at another router catches up there, and nothing comes twice', async () => {
    const {
      all: [east, west],
    } = await routers(2)
    const wires = [await proxy(east.url), await proxy(west.url)]
    await listenTo(west)
    const { hears } = await listenTo(kite({ url: wires.map(({ url }) => url) }))
    await publishAll(east, [1])
      .then(() => publishAll(west, [2]))
      .then(() => hears([1, 2]))
    for (const wire of wires) wire.down()
    await publishAll(east, [3]).then(() => publishAll(west, [4]))
    wires[1].up()
    await hears([1, 2, 3, 4])
  })

  test.each([
    ['in the middle', [1, 2, 3], [1, 'gap', 3]],
    ['at the end', [1, 2], [1, 'gap']],
  ])('a message that NATS loses %s is a gap', async (_, values, expected) => {
    const {
      all: [east, west],
    } = await routers(2)
    const { heard, hears } = await listenTo(kite(west.url))
    for (const value of values) {
      if (value === 2) vi.spyOn(Bus.prototype, 'send').mockReturnValueOnce(true)
      await publishAll(east, [value])
      await until(() => expect(heard[0]).toBe(1))
    }
    await until(() => expect(heard).toHaveLength(expected.length))
    expect(heard.toSorted()).toEqual(expected.toSorted())
    await publishAll(east, [9]).then(() => hears([...heard.slice(0, expected.length), 9]))
  })

  test('presence converges, and a killed router takes its members and leaves a gap', async () => {
    const {
      all: [east],
      cluster,
    } = await routers(1)
    const doomed = await routerProcess(0, { cluster })
    await listenTo(kite({ url: doomed.url, autoReconnect: false }), 'room', { presence: 'B' })
    const ada = await listenTo(kite(east.url), 'room', { presence: 'A' })
    expect(ada.subscription.members.map(({ presence }) => presence)).toEqual(['B', 'A'])
    const { subscription } = await listenTo(kite(doomed.url), 'room', { presence: 'C' })
    await ada.hears(['join C'])
    await subscription.close().then(() => ada.hears(['join C', 'leave C']))
    await doomed.close()
    await ada.hears(['join C', 'leave C', 'leave B', 'gap'])
  })
})
