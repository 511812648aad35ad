import { describe, expect, test, vi } from 'vitest'
import { Bus } from '../../src/cluster/bus.js'
import { FarRoom } from '../../src/cluster/far-room.js'
import { TopicLog } from '../../src/topics/log.js'
import { Room } from '../../src/topics/room.js'
import { kite, range, readyKite, router, until } from '../support/mesh.js'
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

  test.skipIf(process.platform === 'win32')('a router that thaws drops what a publisher has gone past', async () => {
    const {
      all: [living],
      cluster,
    } = await routers(1)
    const frozen = await routerProcess(0, { cluster })
    const publisher = await readyKite({ url: [frozen.url, living.url], heartbeat: 1000 })
    const { heard } = await listenTo(kite(living.url))
    await publishAll(publisher, [1])
    frozen.child.kill('SIGSTOP')
    await expect(publishAll(publisher, [2])).rejects.toMatchObject({ type: 'disconnect', mayHaveRun: true })
    await publishAll(publisher, [3])
    frozen.child.kill('SIGCONT')
    await publishAll(kite(frozen.url), [4])
    await until(() => expect(heard).toContain(4))
    expect(heard.filter((each) => each !== 'gap')).toEqual([1, 3, 4])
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

  test.each([
    ['its subscribers', 0],
    ['a publisher, where no subscriber holds that router,', 1],
  ])('a drain costs %s nothing', async (_, first) => {
    const { all } = await routers(2)
    const url = [all[0].url, (await slowProxy(all[1].url, { roundTrip: 100 })).url]
    const [{ hears }, me] = [await listenTo(kite({ url: url.slice(first) })), kite({ url })]
    let [count, closed] = [0, false]
    await publishAll(me, [count++])
    const closing = all[0].close({ drain: true }).then(() => {
      closed = true
    })
    while (!closed) await publishAll(me, [count++])
    await closing.then(() => hears(range(count)))
  })

  test('the message of a router that came and went while a subscriber was away is a gap', async () => {
    const {
      all: [east, west],
      cluster,
    } = await routers(2)
    const wires = [await proxy(east.url), await proxy(west.url)]
    const [away, present] = [await listenTo(kite({ url: wires.map(({ url }) => url) })), await listenTo(east)]
    for (const wire of wires) wire.down()
    const brief = await router({ cluster })
    await publishAll(brief, [1]).then(() => present.hears([1]))
    await brief.close()
    await until(() => expect([east, west].map((each) => each.stats().routers)).toEqual([2, 2]))
    await listenTo(west)
    wires[1].up()
    await away.hears(['gap'])
  })

  test('what a router takes without NATS, after its lease and before it ends, is a second gap', async () => {
    const {
      all: [east],
      cluster,
    } = await routers(1)
    const wire = await proxy(cluster.servers)
    const lone = await router({ cluster: { ...cluster, servers: wire.url }, logger() {} })
    const [{ hears }, me] = [await listenTo(east), await readyKite({ url: [lone.url, east.url] })]
    wire.down()
    await hears(['gap'])
    await publishAll(me, [1])
    await lone.close()
    await hears(['gap', 'gap'])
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

test('a router that has stopped following a topic no longer vouches for the others', () => {
  const room = new Room('room', new TopicLog('own', 0), { messages: 10, maxAge: 1000 })
  const isWhole = () => room.log.resume(new Map([['other', 2]])).whole
  room.append({ source: 'other', n: 2, at: performance.now() })
  expect(isWhole()).toBe(true)
  new FarRoom(room, { source: 'own' }).unfollow()
  expect(isWhole()).toBe(false)
})
