import { Kite, KiteServer, method, Router } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { WebSocket } from 'ws'
import { Heartbeat } from '../../src/session/heartbeat.js'
import { Clock } from '../simulation/clock.js'
import { Network } from '../simulation/network.js'
import { direct, failure, gate, never, next, readyKite, server } from '../support/mesh.js'
import { oldServer } from '../support/old.js'
import { proxy } from '../support/proxy.js'
import { seeded } from '../support/seeded.js'

/** Runs a story on the simulated clock, and closes all that it made. */
async function simulated(story) {
  const clock = new Clock(seeded(1))
  const [network, hosts] = [new Network(clock), new Map()]
  const make = async (Class, options, start) => {
    const host = { delay: 1 }
    const made = new Class({ transports: { sim: network.transport(host) }, logger() {}, ...options })
    hosts.set(made, host)
    await start(made)
    return made
  }
  const world = {
    clock,
    listen: (Class, options) => make(Class, options, (made) => made.listen('sim://hub')),
    dial: (options, Class = Kite) => make(Class, { url: 'sim://hub', timeout: 0, ...options }, (made) => made.ready()),
    hostOf: (kite) => hosts.get(kite),
    socketsOf: (kite) => network.socketsOf(hosts.get(kite)),
    /** Takes a kite off the network, and tells the named ends of its sockets. Gives what brings it back. */
    unplug(kite, told = ['client', 'server']) {
      hosts.get(kite).offline = true
      for (const socket of world.socketsOf(kite)) socket.cut(told)
      return () => Object.assign(hosts.get(kite), { offline: false })
    },
    secondsUntil(promise) {
      const start = clock.now
      return promise.then(() => Math.round((clock.now - start) / 1000))
    },
  }
  const closeAll = () => Promise.all([...hosts.keys()].map((made) => made.close()))
  await clock.run(story(world).finally(closeAll), 2_000_000).finally(() => clock.restore())
}

const simulation = (story) => () => simulated(story)

describe('a session waits', () => {
  const waits = (listener, dialler, seconds) =>
    simulated(async ({ listen, dial, unplug, secondsUntil }) => {
      const hub = await listen(KiteServer, { resumeWithin: listener, methods: { never } })
      const me = await dial({ resumeWithin: dialler })
      const ends = [failure(me.tell('never')), next(hub.connections[0], 'close')]
      await me.tell('kite.ping')
      unplug(me)
      expect(await Promise.all(ends.map(secondsUntil))).toEqual([seconds, seconds])
    })

  test.each([
    [undefined, undefined, 20],
    [30_000, undefined, 30],
    [undefined, 30_000, 30],
    [600_000, undefined, 120],
    [undefined, 600_000, 120],
    [20_000, 30_000, 20],
    [600_000, 200_000, 200],
  ])('with resumeWithin %s at the listener and %s at the dialler, for %i s', (listener, dialler, seconds) =>
    waits(listener, dialler, seconds),
  )

  test.each([1000, 60_000])('as its kites say, and not for the %i ms of their router', (resumeWithin) =>
    simulated(async ({ listen, dial, unplug, secondsUntil }) => {
      await listen(Router, { resumeWithin })
      const callee = await dial({ id: 'callee', resumeWithin: 20_000, methods: { never } })
      const peer = (await dial()).peer('callee')
      const call = failure(peer.tell('never'))
      await peer.tell('kite.ping')
      unplug(callee)
      expect(await secondsUntil(call)).toBe(20)
    }),
  )
})

describe('the heartbeat', () => {
  test.each([
    [5000, 60_000],
    [60_000, 5000],
  ])('is the lower of %i and %i ms, at both ends', (listener, dialler) =>
    simulated(async ({ listen, dial, unplug, secondsUntil }) => {
      const hub = await listen(KiteServer, { heartbeat: listener })
      const me = await dial({ heartbeat: dialler })
      unplug(me, [])
      for (const seconds of await Promise.all([me, hub.connections[0]].map((end) => secondsUntil(next(end, 'state')))))
        expect(seconds).toBeOneOf([4, 5])
    }),
  )

  test(
    'gives a circuit about twice as long as a link',
    simulation(async ({ listen, dial, unplug, secondsUntil, clock }) => {
      await listen(Router, { heartbeat: 0 })
      const callee = await dial({ id: 'callee', heartbeat: 0 })
      const peer = (await dial({ heartbeat: 10_000 })).peer('callee')
      await peer.tell('kite.ping')
      await clock.sleep(100)
      unplug(callee, [])
      expect(await secondsUntil(next(peer.connections[0], 'state'))).toBeOneOf([16, 17, 18, 19, 20])
    }),
  )

  test('counts its own ticks to notice silence, however late they come', () => {
    vi.useFakeTimers()
    const dead = vi.fn()
    const heartbeat = new Heartbeat({ inUse: true, ping() {}, fellSilent: dead }, { heartbeat: 10_000 })
    heartbeat.start(1)
    heartbeat.heard()
    let ticks = 0
    for (; !dead.mock.calls.length && ticks < 20; ticks++) {
      vi.setSystemTime(Date.now() + 60_000)
      vi.advanceTimersToNextTimer()
    }
    expect(ticks).toBe(5)
  })
})

test(
  'a kite that is not heard for heartbeat plus resumeWithin loses its sessions, and then rejoins',
  simulation(async ({ listen, dial, socketsOf, hostOf, clock }) => {
    await listen(Router)
    const callee = await dial({ id: 'callee', methods: { never } })
    const peer = (await dial()).peer('callee')
    const call = failure(peer.tell('never'))
    await peer.tell('kite.ping')
    hostOf(callee).offline = true
    for (const socket of socketsOf(callee)) socket.stalledUntil = clock.now + 30_100
    await clock.sleep(30_100)
    hostOf(callee).offline = false
    expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
    await clock.sleep(15_000)
    expect(await peer.tell('kite.ping')).toBe('pong')
  }),
)

test(
  'a kite that is cut off loses its id to a newcomer, and sessions with it end',
  simulation(async ({ listen, dial, unplug, secondsUntil }) => {
    await listen(Router)
    const first = await dial({ id: 'one', resumeWithin: 60_000, methods: { never } })
    const peer = (await dial()).peer('one')
    const call = failure(peer.tell('never'))
    await peer.tell('kite.ping')
    unplug(first)
    await dial({ id: 'one', methods: { which: () => 'second' } })
    expect(await secondsUntil(call)).toBeLessThan(10)
    expect([await call, await peer.tell('which')]).toMatchObject([{ type: 'disconnect', mayHaveRun: true }, 'second'])
  }),
)

test(
  'a one-way message that is under way when its session ends is lost, and logged',
  simulation(async ({ listen, dial, unplug, clock }) => {
    const [note, lines] = [vi.fn(), []]
    await listen(KiteServer, { methods: { note } })
    const me = await dial({ logLevel: 'error', logger: (_, line) => lines.push(line) })
    const plug = unplug(me, [])
    me.send('note')
    await clock.sleep(40_000)
    plug()
    expect(await me.tell('kite.ping')).toBe('pong')
    expect([note.mock.calls, lines.filter((line) => line.includes('"note"'))]).toEqual([
      [],
      [expect.stringContaining('may not have arrived')],
    ])
  }),
)

test(
  'ctx.deadline is late by the time that the call spent on the network',
  simulation(async ({ listen, dial, hostOf }) => {
    await listen(KiteServer, { methods: { deadline: method((ctx) => ctx.deadline) } })
    const me = await dial()
    hostOf(me).delay = 700
    const due = Date.now() + 5000
    expect((await me.tell('deadline', [], { timeout: 5000 })) - due).toBeCloseTo(700, -1)
  }),
)

test(
  'a large argument holds up the call behind it',
  simulation(async ({ listen, dial, hostOf, secondsUntil }) => {
    await listen(KiteServer, { methods: { take() {} } })
    const me = await dial()
    hostOf(me).rate = 100
    const large = me.tell('take', [new Uint8Array(400_000)])
    expect(await secondsUntil(me.tell('take', [1]))).toBeGreaterThanOrEqual(4)
    await large
  }),
)

describe('a relayed connection', () => {
  test.each([0, 30_000, 59_000])('last used after %i ms closes 60 to 120 s later, and its id still works', (pause) =>
    simulated(async ({ listen, dial, secondsUntil, clock }) => {
      await listen(Router)
      const callee = await dial({ id: 'callee', methods: { who: method(({ connection }) => connection.info.id) } })
      const peer = (await dial({ methods: { hello: () => 'again' } })).peer('callee')
      await peer.tell('kite.ping')
      await clock.sleep(pause)
      const id = await peer.tell('who')
      const seconds = await secondsUntil(next(peer.connections[0], 'close'))
      expect(seconds).toBeGreaterThanOrEqual(60)
      expect(seconds).toBeLessThanOrEqual(120)
      expect(await callee.peer(id).tell('hello')).toBe('again')
    }),
  )

  test.each(['call', 'stream'])('is not idle while it has a silent %s', (name) =>
    simulated(async ({ listen, dial, clock }) => {
      await listen(Router)
      await dial({ id: 'callee', methods: { call: never, stream: () => new ReadableStream() } })
      const peer = (await dial()).peer('callee')
      const failed = vi.fn()
      peer
        .tell(name)
        .then((stream) => stream.next())
        .catch(failed)
      await clock.sleep(300_000)
      expect([peer.connections.map(({ state }) => state), failed.mock.calls]).toEqual([['open'], []])
    }),
  )
})

test(
  'a call to a method of a router fails when it dies, and a peer recovers by itself',
  simulation(async ({ listen, dial, unplug }) => {
    const first = await listen(Router, { methods: { never } })
    await dial({ id: 'callee' })
    const me = await dial()
    const call = failure(me.tell('never'))
    await me.peer('callee').tell('kite.ping')
    unplug(first)
    await first.close()
    await listen(Router, { methods: { never } })
    expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
    expect(await me.peer('callee').tell('kite.ping')).toBe('pong')
  }),
)

test('an async auth check lets a later handler start first', async () => {
  const [verdict, started] = [gate(), []]
  const first = method({ auth: () => verdict.opened }, () => started.push('first'))
  const { to } = await direct(
    { auth: () => ({ username: 'ada' }), methods: { first, second: () => started.push('second') } },
    { auth: { type: 'any', key: '' } },
  )
  await Promise.all([to.tell('first'), to.tell('second').then(() => verdict.open(true))])
  expect(started).toEqual(['second', 'first'])
})

test.each([
  ['a wrapped transport', server, (url) => ({ transport: new WebSocket(url) })],
  ['autoReconnect: false', server, (url) => ({ url, autoReconnect: false })],
  ['an older kite', ({ methods }) => oldServer('WebSocket', { api: methods }), (url) => ({ url })],
])('with %s, a cut socket fails open calls with no wait', async (_, listen, optionsFor) => {
  const started = gate()
  const hub = await listen({ resumeWithin: 600_000, methods: { wait: () => never(started.open()) } })
  const wire = await proxy(hub.url)
  const me = await readyKite({ resumeWithin: 600_000, timeout: 0, ...optionsFor(wire.url) })
  const call = failure(me.tell('wait'))
  await started.opened
  wire.cut()
  expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
})

describe('no order holds', () => {
  async function workers({ listen, dial, hostOf }) {
    await listen(Router)
    const started = []
    const worker = (id) => dial({ id, name: 'worker', methods: { never, job: (n) => started.push(n) && id } })
    const [near, far] = [await worker('near'), await worker('far')]
    const peer = (await dial()).peer({ name: 'worker' })
    while ((await peer.tell('job', 0)) !== 'near' || peer.connections.length < 2);
    started.length = 0
    hostOf(far).delay = 100
    return { near, far, peer, started }
  }

  test(
    'between the kites of a balanced peer',
    simulation(async (world) => {
      const { peer, started } = await workers(world)
      expect(await Promise.all([peer.tell('job', 1), peer.tell('job', 2)])).toEqual(['far', 'near'])
      expect(started).toEqual([2, 1])
    }),
  )

  test(
    'for a call that one kite has refused and another takes',
    simulation(async (world) => {
      const { far, peer, started } = await workers(world)
      const held = failure((await world.dial()).peer('far').tell('never'))
      await world.clock.sleep(2000)
      const calls = Promise.all([peer.tell('job', 1), peer.tell('job', 2)])
      await Promise.all([far.close({ drain: 1000 }), held])
      expect([await calls, started]).toEqual([
        ['near', 'near'],
        [2, 1],
      ])
    }),
  )

  test(
    'between a call made during an outage and a callback made after it',
    simulation(async ({ listen, dial, unplug }) => {
      const started = []
      const methods = { call: () => started.push('call'), callback: () => () => started.push('callback') }
      await listen(KiteServer, { methods })
      const me = await dial()
      const callback = await me.tell('callback')
      const plugIn = unplug(me)
      await next(me, 'close')
      await Promise.all([me.tell('call'), callback(), plugIn()])
      expect(started).toEqual(['callback', 'call'])
    }),
  )
})
