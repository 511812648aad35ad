// Flow control on a simulated clock: the rules alone, and whole kites over simulated paths.
import { Kite, Router } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { Credit } from '../src/calls/credit.js'
import { SendWindow } from '../src/link/send-window.js'
import { Lanes } from '../src/session/lanes.js'
import { Pacer, SESSION_LEVEL } from '../src/session/pacer.js'
import { Clock } from './simulation/clock.js'
import { Network } from './simulation/network.js'
import { range } from './support/range.js'
import { seeded } from './support/seeded.js'

const CHUNK = new Uint8Array(64 * 1024)

/** A phone behind a path of `rate` bytes a millisecond and `delay` ms each way, and two kites beside the router. */
async function simulated(path, story, options = {}) {
  const clock = new Clock(seeded(1))
  const network = new Network(clock)
  const moved = { a: 0, b: 0, made: 0 }
  const at = (host, more) => ({ url: 'sim://router', transports: { sim: network.transport(host) }, ...more })
  async function* chunks(item = CHUNK) {
    for (; ; moved.made++) yield item
  }
  const count = async (name, stream) => {
    for await (const item of await stream) moved[name] += item.length ?? 1
  }
  const run = async () => {
    const router = new Router({ transports: { sim: network.transport({}) } })
    await router.listen('sim://router')
    const methods = { chunks, upload: (stream) => count('a', stream), bytes: (size) => new Uint8Array(size) }
    const kites = [...['a', 'b'].map((id) => at({ delay: 0.1 }, { id, methods })), at(path, options)].map(
      (each) => new Kite(each),
    )
    await Promise.all(kites.map((kite) => kite.ready()))
    const phone = kites[2]
    const time = async (promise, from = clock.now) => (await promise) && clock.now - from
    const tools = {
      clock,
      network,
      router,
      moved,
      phone,
      chunks,
      time,
      download: (id, item) => void count(id, phone.peer(id).remote.chunks(item)).catch(() => {}),
      /** The slowest of the small calls of this time, and the bytes a millisecond that each kite moved meanwhile. */
      async watch(id, ms) {
        const [before, from, times] = [{ ...moved }, clock.now, []]
        while (clock.now < from + ms) times.push(await time(phone.peer(id).tell('kite.ping')))
        const rate = (name) => (moved[name] - before[name]) / (clock.now - from)
        return { slowest: Math.max(...times), a: rate('a'), b: rate('b') }
      },
    }
    return story(tools).finally(() => Promise.all([...kites, router].map((each) => each.close())))
  }
  return clock.run(run(), 600_000).finally(() => clock.restore())
}

describe.each([
  [1000, 25, 250],
  [125, 25, 500],
  [50, 150, 2000],
])('at %i KB/s and %i ms each way', (rate, delay, most) => {
  test.each([
    ['a download from the same kite', 'a', ({ download }) => download('a')],
    ['a download from another kite', 'b', ({ download }) => download('a')],
    ['twenty downloads', 'a', ({ download }) => range(20).map(() => download('a', new Uint8Array(8000)))],
    ['a download of large records', 'a', ({ download }) => download('a', 'x'.repeat(100_000))],
    ['an upload', 'a', ({ phone, chunks }) => phone.peer('a').send('upload', [chunks()])],
  ])('a small call is quick beside %s, which fills the link', (_, callee, start) =>
    simulated({ rate, delay }, async (tools) => {
      await tools.phone.peer(callee).tell('kite.ping')
      start(tools)
      await tools.clock.sleep(5000)
      const { slowest, a } = await tools.watch(callee, 2e7 / rate / 4)
      expect(slowest).toBeLessThan(most)
      expect(a).toBeGreaterThan(0.85 * rate)
    }),
  )
})

test('a download that starts late gets its half of the link', () =>
  simulated({ rate: 1000, delay: 25 }, async ({ clock, download, watch }) => {
    download('a')
    await clock.sleep(3000)
    download('b')
    await clock.sleep(2000)
    const { a, b } = await watch('a', 5000)
    expect(Math.min(a, b)).toBeGreaterThan(400)
  }))

test.each([
  ['slower', { rate: 200 }, 170, 400],
  ['fifty times slower', { rate: 20 }, 15, 1500],
  ['faster', { rate: 4000 }, 3400, 250],
  ['longer', { delay: 150 }, 850, 1300],
])('windows follow a path that becomes %s', (_, change, least, most) => {
  const path = { rate: 1000, delay: 25 }
  return simulated(path, async ({ clock, download, watch }) => {
    download('a')
    await clock.sleep(3000)
    Object.assign(path, change)
    await clock.sleep(16_000)
    const { a, slowest } = await watch('a', Math.max(5000, 4e5 / path.rate))
    expect(a).toBeGreaterThan(least)
    expect(slowest).toBeLessThan(most)
  })
})

test.each(range(8).map((n) => 9000 + 500 * n))(
  'windows follow a path that becomes forty times slower under a download and a feed after %i ms',
  (ms) => {
    const path = { rate: 1250, delay: 40 }
    return simulated(path, async ({ clock, download, watch, router, phone }) => {
      await phone.topic('feed').subscribe()
      const feed = async () => {
        for (const _ of range(400))
          await Promise.all([router.topic('feed').publish(new Uint8Array(3000)), clock.sleep(200)])
      }
      const feeding = feed()
      await clock.sleep(3000)
      download('a')
      await clock.sleep(ms)
      path.rate = 32
      await clock.sleep(40_000)
      const { slowest } = await watch('a', 20_000)
      await feeding
      expect(slowest).toBeLessThan(2000)
    })
  },
)

test('a far path is filled within three seconds', () =>
  simulated({ rate: 30_000, delay: 100 }, async ({ clock, download, watch }) => {
    download('a')
    await clock.sleep(3000)
    expect((await watch('b', 2000)).a).toBeGreaterThan(25_000)
  }))

test('a reader that is slow from the start is sent no more than its first credit, however far the sender', () =>
  simulated({ delay: 100 }, async ({ clock, phone, moved }) => {
    let read = 0
    for await (const _ of await phone.peer('a').remote.chunks()) {
      await clock.sleep(50)
      expect(moved.made - ++read).toBeLessThanOrEqual(32)
      if (read === 200) break
    }
  }))

test('one result of 300 KB arrives at 20 KB/s, over a link that shows only whole messages', () =>
  simulated(
    { rate: 20, delay: 25 },
    async ({ phone, time }) => {
      const bytes = (timeout) => phone.peer('a').tell('bytes', 300_000, { timeout })
      expect(await time(bytes(0))).toBeLessThan(17_000)
      await expect(bytes()).rejects.toMatchObject({ type: 'timeout' })
      expect(await phone.peer('a').tell('kite.ping')).toBe('pong')
      expect(phone.stats().resumptions).toBe(0)
    },
    { heartbeat: 2000 },
  ))

test('a large result gets through cuts that come sooner than it could arrive', () =>
  simulated({ rate: 100, delay: 25 }, async ({ clock, phone, network }) => {
    const result = phone.peer('a').tell('bytes', 1_000_000, { timeout: 30_000 })
    for (const _ of range(12)) {
      await clock.sleep(2000)
      for (const socket of network.sockets) if (socket.host.rate) socket.cut(['client', 'server'])
    }
    expect(phone.stats().pendingCalls).toBe(0)
    expect(await result).toHaveLength(1_000_000)
  }))

test('a first call takes three round trips', () =>
  simulated({ delay: 100 }, async ({ phone, time }) => {
    for (const target of ['a', { method: 'chunks', id: 'b' }])
      expect(Math.round((await time(phone.peer(target).tell('kite.ping'))) / 200)).toBe(3)
    await phone.peer({ method: 'chunks' }).tell('kite.ping')
    expect(phone.connections).toHaveLength(2)
  }))

test('a light flow needs a mark only now and then, and bulk that follows it is held to the window', () => {
  let [now, marks] = [0, 0]
  const window = new SendWindow(SESSION_LEVEL, () => now)
  const light = (count) => {
    for (const _ of range(count)) {
      window.sent(6000)
      const mark = window.due && window.mark()
      now += 20
      if (mark) window.confirm(mark)
      marks += Number(!!mark)
      now += 100
    }
  }
  light(200)
  expect(marks).toBeGreaterThan(1_200_000 / 131_072)
  expect(marks).toBeLessThan(20)
  let queued = 0
  for (; window.open; queued += 1000) {
    window.sent(1000)
    if (window.due) window.mark()
  }
  expect(queued).toBeLessThanOrEqual(window.size + 1000)
})

test('lanes get equal bytes, whatever the size of their frames', () => {
  const lanes = new Lanes()
  const taken = { 100: 0, 30000: 0 }
  for (const size of [100, 30_000]) for (const _ of range(1e6 / size)) lanes.add(size, new Uint8Array(size))
  while (taken[100] < 500_000) taken[lanes.next(4096).length] += lanes.take().length
  expect(Math.abs(taken[100] - taken[30000])).toBeLessThan(35_000)
})

test('a message whose slice is lost is dropped whole, and the next arrives', () => {
  const sent = []
  const sender = new Pacer({ send: (bytes) => sent.push(bytes) > 0 }, SESSION_LEVEL)
  const receiver = new Pacer({ send: () => true }, SESSION_LEVEL)
  for (const fill of [4, 5]) sender.send(new Uint8Array(10_000).fill(fill))
  sent.splice(sent.findLastIndex((bytes) => bytes[9] === 4) - 2, 1)
  const arrived = sent.flatMap((bytes) => receiver.receive(bytes) ?? [])
  expect(arrived.map((bytes) => [bytes.length, bytes[9999]])).toEqual([[10_000, 5]])
})

test('credit grows while its reader waits, up to its cap, and falls again with the rate', () => {
  let [now, granted, sent] = [0, 0, 0]
  const credit = new Credit(100, 5000, () => now)
  const roundTrips = (count, most) => {
    for (const _ of range(count)) {
      granted += credit.grant()
      now += 200
      for (const _ of range(Math.min(granted - sent, most))) {
        sent++
        credit.arriving()
        credit.arrived(1, true)
        credit.read(1)
        if (credit.due) granted += credit.grant()
      }
    }
    return credit.window
  }
  expect(roundTrips(12, Infinity)).toBe(5000)
  expect(roundTrips(600, 50)).toBeLessThan(300)
})
