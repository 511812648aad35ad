import { method } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { MeteredLink } from '../src/limits/metered-link.js'
import { Scheduler, Turns } from '../src/limits/turns.js'
import { AT_ONCE, inSlices } from '../src/util/time.js'
import { forwardClock } from './support/clock.js'
import { goClient } from './support/go-like.js'
import { gate, range, readyKite, router, server, until } from './support/mesh.js'
import { as, auth } from './support/users.js'

test.each([1, 8])('a user who floods over %i connections does not starve another', async (connections) => {
  const [forward, flooding, order] = [forwardClock(), gate(), []]
  const work = (who) => {
    order.push(who)
    flooding.open()
    forward(0.1)
  }
  const hub = await server({ auth, methods: { work } })
  const [ada, ...flooders] = await Promise.all(
    ['ada', ...range(connections).map(() => 'eve')].map((user) => as(hub, user)),
  )
  const flood = flooders.flatMap((eve) => range(16_000 / connections).map(() => eve.remote.work('eve')))
  await flooding.opened
  for (const _ of range(5)) await ada.remote.work('ada')
  await Promise.all(flood)
  expect(order).toHaveLength(16_005)
  expect(order.lastIndexOf('ada')).toBeLessThan(8000)
})

test('a login does not wait behind the other work of its address', async () => {
  const ping = method({ auth: false }, () => 'pong')
  const hub = await server({ auth, methods: { ping } })
  const stranger = await goClient(hub.url)
  // The turns in which the stranger's large message waits never come.
  const { later } = Turns.prototype
  let stuck: Turns | undefined
  vi.spyOn(Turns.prototype, 'later').mockImplementation(function (task) {
    stuck ??= this
    if (this !== stuck) later.call(this, task)
  })
  stranger.tell('ping', ['x'.repeat(10_000)])
  await until(() => expect(stuck).toBeDefined())
  expect(await (await as(hub, 'ada')).remote.ping()).toBe('pong')
})

test('what a task takes beyond its slice comes off the next turns of its user', async () => {
  const [forward, scheduler, order] = [forwardClock(), new Scheduler(() => {}), []]
  const work = (who, ms, count) => {
    const turns = new Turns(scheduler)
    return range(count).map(async () => {
      await turns.next()
      order.push(who)
      forward(ms)
    })
  }
  await Promise.all([...work('long', 100, 2), ...work('short', 4, 3)])
  expect(order).toEqual(['long', 'short', 'short', 'short', 'long'])
})

test('paused users are served though a client comes in every pass of the event loop', async () => {
  const scheduler = new Scheduler(() => {})
  const turns = new Turns(scheduler)
  for (const _ of range(3)) {
    const task = vi.fn()
    turns.later(task)
    while (!task.mock.calls.length) {
      scheduler.clientArrived()
      await new Promise(setImmediate)
    }
    expect(task).toHaveBeenCalledOnce()
  }
})

test("a kite's lookups are answered in order", async () => {
  const [me, order] = [await as(await router({ auth }), 'ada'), []]
  await Promise.all(range(3).map((n) => me.kontrol.fetchKites().then(() => order.push(n))))
  expect(order).toEqual([0, 1, 2])
})

test.each([
  ['one', 1],
  ['so many that its link is not read', 20],
])('a kite is not taken for dead while its messages wait for a turn: %s', async (_, count) => {
  const hub = await server({ heartbeat: 1000 })
  const me = await readyKite({ url: hub.url })
  const pings = vi.spyOn(MeteredLink.prototype, 'send')
  const [held, { later }] = [gate(), Turns.prototype]
  vi.spyOn(Turns.prototype, 'start').mockReturnValue(false)
  vi.spyOn(Turns.prototype, 'later').mockImplementation(function (task) {
    held.opened.then(() => later.call(this, task))
  })
  const closed = vi.spyOn(MeteredLink.prototype, 'close')
  const answers = range(count).map(() => me.tell('kite.ping', Buffer.alloc(10_000)))
  await vi.waitFor(() => expect(pings.mock.calls.length + 5 * closed.mock.calls.length).toBeGreaterThan(2), 10_000)
  held.open()
  expect(closed).not.toHaveBeenCalled()
  expect(await Promise.all(answers)).toEqual(Array(count).fill('pong'))
})

test('a long list is worked off over several passes of the event loop, in order', async () => {
  const [all, done] = [range(2 * AT_ONCE + 1), []]
  inSlices(all, (item) => done.push(item))
  expect(done).toHaveLength(AT_ONCE)
  await until(() => expect(done).toEqual(all))
})
