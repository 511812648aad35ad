import { setTimeout as sleep } from 'node:timers/promises'
import { describe, expect, test, vi } from 'vitest'
import { Doubts } from '../../src/cluster/doubts.js'
import { GoneSources } from '../../src/cluster/gone-sources.js'
import { TopicLog } from '../../src/topics/log.js'
import { Reception } from '../../src/topics/reception.js'
import { Room } from '../../src/topics/room.js'
import { resolveLimits } from '../../src/wire/limits.js'
import { pack } from '../../src/wire/packed.js'
import { forwardClock } from '../support/clock.js'
import { httpUrl } from '../support/http.js'
import { failure, kite, range, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

const LEASE = 1500

/** Gives a function that puts the clock forward, and has the listeners look over their topics. */
function clock() {
  const [forward, sweeps, set] = [forwardClock(), [], globalThis.setTimeout]
  vi.spyOn(globalThis, 'setTimeout').mockImplementation((task, ms, ...more) => {
    if (!String(task).includes('#sweep()') || ms !== 5000) return set(task, ms, ...more)
    sweeps.push(task)
    return set(() => {})
  })
  return (ms) => {
    forward(ms)
    for (const sweep of sweeps.splice(0)) sweep()
  }
}

describe.skipIf(lacks('nats-server'))('in a cluster', () => {
  const pastDoubts = (skip) => {
    skip(121 * LEASE)
    return sleep(LEASE / 5)
  }

  async function mesh({ settled = true } = {}) {
    const skip = clock()
    const cluster = { servers: (await natsServer()).url, lease: LEASE }
    const start = (options) => router({ cluster, resumeWithin: 50, logger() {}, ...options })
    const east = await start()
    // Past the gap that a new cluster gives.
    if (settled) await pastDoubts(skip)
    const comeAndGo = async (values) => {
      const [before, brief] = [east.stats().routers, await start()]
      await publishAll(brief, values)
      await brief.close()
      await until(() => expect(east.stats().routers).toBe(before))
    }
    return { skip, cluster, start, east, comeAndGo }
  }

  async function awayFrom(hub, ...others) {
    const wires = await Promise.all([hub, ...others].map(({ url }) => proxy(url)))
    const ear = await listenTo(kite({ url: wires.map(({ url }) => url) }))
    for (const wire of wires) wire.down()
    await until(() => expect(hub.stats().connections).toBe(0))
    return { ...ear, wires }
  }

  test.each([
    ['the router that it left', 0],
    ['a router that did not follow the topic', 1],
  ])('a router that came and went an hour ago is a gap at %s', async (_, at) => {
    const { skip, start, east, comeAndGo } = await mesh()
    const [west, present] = [await start(), await listenTo(east)]
    const { wires, hears } = await awayFrom(east, west)
    await comeAndGo([1]).then(() => present.hears([1]))
    skip(3_600_000)
    wires[at].up()
    await hears(['gap'])
  })

  test('so is one that came and went while no router followed the topic, for each who returns', async () => {
    const { skip, east, comeAndGo } = await mesh()
    const away = [await awayFrom(east), await awayFrom(east)]
    skip(3_600_000)
    await comeAndGo([1])
    for (const { wires, hears } of away) {
      wires[0].up()
      await hears(['gap'])
    }
  })

  test('an hour away from routers that stayed as they were is no gap', async () => {
    const { skip, east, comeAndGo } = await mesh()
    await comeAndGo([1])
    const { wires, hears } = await awayFrom(east)
    skip(3_600_000)
    wires[0].up()
    await until(() => expect(east.stats().subscriptions).toBe(1))
    await publishAll(east, [2]).then(() => hears([2]))
  })

  test('routers that went long ago cost nothing to one who moves to a new router', async () => {
    const { skip, start, east, comeAndGo } = await mesh()
    await comeAndGo([0])
    const wire = await proxy(east.url)
    const west = await start()
    const { hears } = await listenTo(kite({ url: [wire.url, west.url] }))
    await comeAndGo([1]).then(() => hears([1]))
    skip(3_600_000)
    wire.down()
    await publishAll(east, [2]).then(() => hears([1, 2]))
  })

  test('a router without NATS stops taking messages, and all are told of what it took, also at a newer router', async () => {
    const { skip, cluster, start, east } = await mesh()
    const wire = await proxy(cluster.servers)
    const lone = await start({ cluster: { ...cluster, servers: wire.url } })
    const early = await listenTo(east)
    wire.down()
    await early.hears(['gap'])
    const late = await listenTo(await start())
    await publishAll(lone, [1])
    skip(61 * LEASE)
    expect(await failure(publishAll(kite(lone.url), [2]))).toMatchObject({
      mayHaveRun: false,
      message: expect.stringContaining('NATS has been away'),
    })
    await lone.close()
    skip(60 * LEASE)
    await Promise.all([early.hears(['gap', 'gap']), late.hears(['gap'])])
  })

  test('a cut-off router that nobody here ever knew is a gap, once, at whichever router and however late', async () => {
    const { skip, cluster, start, east } = await mesh({ settled: false })
    const wire = await proxy(cluster.servers)
    const lone = await start({ cluster: { ...cluster, servers: wire.url } })
    wire.down()
    await east.close()
    const [first, second] = await Promise.all([start(), start()])
    const [away, present] = [await awayFrom(first), await listenTo(second)]
    const way = await proxy(first.url)
    const moving = await listenTo(kite({ url: [way.url, second.url] }))
    await publishAll(lone, [1]).then(() => lone.close())
    await pastDoubts(skip)
    await Promise.all([present.hears(['gap']), moving.hears(['gap'])])
    skip(3_600_000)
    const third = await start()
    const late = await listenTo(third)
    way.down()
    away.wires[0].up()
    await until(() => expect([first, second].map((each) => each.stats().subscriptions)).toEqual([1, 2]))
    await publishAll(first, [2])
    await Promise.all([...[away, present, moving].map(({ hears }) => hears(['gap', 2])), late.hears([2])])
  })

  test('a router that has never reached NATS takes no message', async () => {
    const { cluster, start } = await mesh({ settled: false })
    const wire = await proxy(cluster.servers)
    wire.down()
    const lone = await start({ cluster: { ...cluster, servers: wire.url } })
    expect(await failure(publishAll(kite(lone.url), [1]))).toMatchObject({
      mayHaveRun: false,
      message: expect.stringContaining('until it has reached NATS'),
    })
    wire.up()
    await until(() => publishAll(lone, [2]))
  })

  test('a router that starts within the lease of a dead one gives a gap for it too', async () => {
    const { cluster, start, east } = await mesh()
    const wire = await proxy(cluster.servers)
    const lone = await start({ cluster: { ...cluster, servers: wire.url } })
    wire.down()
    const late = await listenTo(await start())
    await publishAll(lone, [1]).then(() => lone.close())
    await until(() => expect(east.stats().routers).toBe(2))
    await late.hears(['gap'])
  })

  test('so does one that was without NATS for a moment, in which another came and went', async () => {
    const { cluster, start } = await mesh()
    const patient = { ...cluster, lease: 10_000 }
    const [wire, witness] = [await proxy(cluster.servers), await start({ cluster: patient })]
    const { hears } = await listenTo(await start({ cluster: { ...patient, servers: wire.url } }))
    wire.down()
    const brief = await start({ cluster: patient })
    await publishAll(brief, [1]).then(() => brief.close())
    await until(() => expect(witness.stats().routers).toBeLessThan(4))
    wire.up()
    await hears(['gap'])
  })

  test("an event stream's id follows the routers that are forgotten, so that it resumes with no gap", async () => {
    const { skip, start } = await mesh()
    const [hub, other] = [await start({ gateway: true }), await start()]
    const open = async (id) => {
      const headers = { Connection: 'close', ...(id && { 'Last-Event-ID': id }) }
      const { body } = await fetch(httpUrl(hub, '/kite/topics/room'), { headers })
      const reader = body.pipeThrough(new TextDecoderStream()).getReader()
      return { reader, first: (await reader.read()).value }
    }
    const { reader } = await open()
    await other.close()
    await until(() => expect(hub.stats().routers).toBe(2))
    skip(3_600_000)
    const [, id] = /^id: (.+)\n\n$/.exec((await reader.read()).value)
    const again = await open(id)
    await Promise.all([reader.cancel(), again.reader.cancel()])
    expect(again.first).toMatch(/^id: .+\nevent: members/)
  })
})

test('a router takes messages again when NATS is back, and one that has come back is not doubted', () => {
  const [skip, topics] = [clock(), { parted() {}, mayHaveMissed: vi.fn(), unheard: vi.fn() }]
  const doubts = new Doubts(topics, () => false, LEASE)
  doubts.vanished('other', [])
  doubts.returned('other')
  skip(200 * LEASE)
  expect(() => doubts.checkReach()).toThrow('NATS')
  doubts.up()
  doubts.checkReach()
  doubts.tick()
  expect([topics.unheard.mock.calls, topics.mayHaveMissed.mock.calls]).toEqual([[['other', 'so far']], [[], []]])
})

test('of the routers that went long ago, a topic remembers the last 16 that published, and one for the rest', () => {
  const [skip, room] = [clock(), new Room('room', new TopicLog('own', 0), { messages: 10, maxAge: 1000 })]
  const gone = new GoneSources(room)
  for (const n of range(40)) {
    if (n % 2) room.append({ source: `${n}`, n: 1, at: 0 })
    else room.log.meet(`${n}`)
    gone.note(`${n}`)
    skip(1000)
  }
  gone.review()
  expect(room.log.heads.size).toBe(41)
  skip(120_000)
  gone.review()
  expect([...room.log.heads.keys()]).toEqual(['own', ...range(16).map((n) => `${9 + 2 * n}`), '7-forgotten'])
})

test.each([16, 17, 40])(
  'one who knew %i routers has a gap for a forgotten one that it never met, unless it stayed',
  (count) => {
    const [skip, history] = [clock(), { messages: 0, maxAge: 1000 }]
    const room = new Room('room', new TopicLog('own', 0), history, (task) => task())
    const [gone, stayed] = [new GoneSources(room), new Reception('room', { limits: resolveLimits(), log() {} })]
    room.join({ room: 9999, most: Infinity, send: (batch) => stayed.receive(batch) }).flush()
    const known = range(count).map(String)
    const publish = (source) => room.append({ source, n: 1, from: pack({}), bytes: pack(0), at: 0 })
    for (const source of known) publish(source)
    const away = new Map(stayed.position)
    publish('stranger')
    for (const source of ['stranger', ...known]) {
      gone.note(source)
      skip(121_000)
      gone.review()
    }
    expect(room.log.heads.size).toBe(18)
    expect([away, stayed.position].map((position) => room.log.resume(position).whole)).toEqual([false, true])
  },
)
