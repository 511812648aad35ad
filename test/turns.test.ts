import { EventEmitter } from 'node:events'
import { beforeEach, expect, test, vi } from 'vitest'
import { Intake } from '../src/server/intake.js'
import { Respite } from '../src/server/respite.js'
import { DEFAULT_USER_LIMITS, Share } from '../src/server/share.js'
import { TurnClock } from '../src/server/turn-clock.js'
import { Turns } from '../src/server/turns.js'
import { AT_ONCE, inSlices } from '../src/util/time.js'
import { endInTurn, putOffEnd } from '../transports/closing.js'
import { range, until } from './support/mesh.js'

let now
let turns
beforeEach(() => {
  now = 1
  turns = new Turns()
  vi.spyOn(performance, 'now').mockImplementation(() => now)
})
const user = () => new Share(DEFAULT_USER_LIMITS, turns)
const work = (ms) => () => {
  now += ms
}

test('users take turns: one with much to do does not hold up one with little', async () => {
  const [busy, quiet, order] = [user(), user(), []]
  const named = (name) => () => {
    order.push(name)
    now += 3
  }
  for (const _ of range(6)) busy.later(named('busy'))
  quiet.later(named('quiet'))
  await busy.nextTurn()
  expect(order).toEqual(['busy', 'busy', 'quiet', 'busy', 'busy', 'busy', 'busy'])
})

test('however many users are busy, a light one waits for only one of them', async () => {
  const busy = range(8).map(user)
  for (const share of busy) for (const _ of range(5)) share.later(work(20))
  await new Promise((resolve) => busy[0].later(() => busy[0].later(work(20)) ?? resolve()))
  const asked = now
  await user().nextTurn()
  expect(now - asked).toBeLessThanOrEqual(20)
  await Promise.all(busy.map((share) => share.nextTurn()))
})

test.each([
  [1, 1],
  [8, 17],
])('one who has had %i ms waits for %i of a stream of new users', async (had, expected) => {
  const known = user()
  known.spend(had)
  let newcomers = 0
  const arrive = () =>
    user().later(() => {
      now += 3
      if (++newcomers < 200) arrive()
    })
  arrive()
  await known.nextTurn()
  expect(newcomers).toBe(expected)
  await until(() => expect(newcomers).toBe(200))
})

test("a user's small messages do not wait behind their own other work", async () => {
  const busy = user()
  for (const _ of range(5)) busy.later(work(20))
  await new Promise((resolve) => user().later(resolve))
  expect(busy.start()).toBe(false)
  expect(busy.small.start()).toBe(true)
  busy.small.stop()
  await busy.nextTurn()
})

test('guests get their part of the time, however long the steps of a heavy user are', async () => {
  const [guests, busy, done] = [new TurnClock(turns, 'guests'), user(), []]
  busy.spend(100)
  for (const _ of range(3)) busy.later(() => done.push(now) && work(40)())
  for (const _ of range(200)) guests.later(work(1))
  await Promise.all([busy.nextTurn(), guests.nextTurn()])
  expect(done[1] - done[0] - 40).toBeGreaterThanOrEqual(40)
})

test.each([
  ['one long round', [320, 0, 0, 0], 8],
  ['rounds that stay long', [64, 64, 64, 64], 32],
  ['very long rounds', [2000, 2000, 2000, 2000], 128],
])("the guests' part of a pass after %s", async (_, rounds, expected) => {
  const guests = new TurnClock(turns, 'guests')
  const served = []
  const busy = async () => {
    for (const ms of rounds) {
      await new Promise(setImmediate)
      served.push(guests.waiting)
      now += ms
    }
  }
  const done = busy()
  for (const _ of range(1000)) guests.later(work(1))
  await done
  await guests.nextTurn()
  const most = Math.max(...served.slice(1).map((left, at) => served[at] - left))
  // The last turn may pass the allowance by a slice.
  expect(most).toBeGreaterThanOrEqual(expected)
  expect(most).toBeLessThanOrEqual(expected + 5)
})

test('a user with one small message to do goes ahead of those who are behind with many', async () => {
  const flooders = range(20).map(() => user().small)
  for (const clock of flooders) for (const _ of range(6)) clock.later(work(5))
  while (flooders.at(-1).waiting === 6) await new Promise(setImmediate)
  const asked = now
  await user().small.nextTurn()
  expect(now - asked).toBeLessThanOrEqual(10)
  await Promise.all(flooders.map((clock) => clock.nextTurn()))
})

test('small messages do not wait behind the first work of many new users', async () => {
  const crowd = range(50).map(user)
  for (const share of crowd) share.later(work(3))
  await user().small.nextTurn()
  expect(now).toBeLessThan(10)
  await crowd.at(-1).nextTurn()
})

test('of many rested users whose large messages come together, the later ones wait for a turn', () => {
  const started = range(10).filter(() => {
    const share = user()
    if (!share.start()) return false
    now += 5
    return share.stop()
  })
  expect(started).toHaveLength(4)
  expect(user().small.start()).toBe(true)
})

test('while sockets are being accepted, turns come only every 16 ms', async () => {
  const [share, done] = [user(), []]
  for (const _ of range(2)) share.later(() => done.push(now) && work(5)())
  while (done.length < 2) {
    turns.hurry()
    now++
    await new Promise(setImmediate)
  }
  expect(done[1] - done[0]).toBeGreaterThanOrEqual(5 + 16)
})

test('a flood of small messages waits like any other work', () => {
  const { small } = user()
  small.start()
  now += 300
  small.stop()
  expect(small.light).toBe(false)
  expect(small.start()).toBe(false)
})

test("a message that was put down goes on ahead of that user's later ones", async () => {
  const [share, order] = [user(), []]
  share.later(() => {
    expect(share.breathe()).toBeUndefined()
    now += 10
    share.breathe().then(() => order.push('the rest of the first'))
  })
  share.later(() => order.push('the second'))
  await share.nextTurn()
  expect(order).toEqual(['the rest of the first', 'the second'])
})

test.each([
  ['as it came', (share) => share],
  ['for its small last part', (share) => share.small],
])('between two long steps of a message that was begun %s, sockets are read', async (_, clockOf) => {
  const [share, order] = [user(), []]
  clockOf(share).start()
  now += 100
  const rest = share.breathe().then(() => order.push('the second step'))
  clockOf(share).stop()
  setImmediate(() => order.push('the end of this round'))
  await rest
  expect(order).toEqual(['the end of this round', 'the second step'])
})

test('a long message is read on only in the turns of its user', async () => {
  const [share, intake] = [user(), new Intake({ gone: false })]
  expect(intake.took(300_000, share)).toBeUndefined()
  share.later(work(1))
  expect(intake.took(1000, share)).toBeUndefined()
  await expect(intake.took(300_000, share)).resolves.toBeUndefined()
})

test.each([
  ['a light user', true, 20],
  ['only heavy users', false, 0],
])('after long work, with %s waiting', (_, light, pause) => {
  const respite = new Respite()
  respite.worked({ light: false }, 120)
  respite.advance()
  expect(respite.on).toBe(true)
  respite.worked({ light }, 1)
  respite.advance()
  expect(respite.left).toBe(pause)
  now += pause
  expect(respite.on).toBe(false)
})

test('a long list is worked off over several passes of the event loop, in order', async () => {
  const [all, done] = [range(2 * AT_ONCE + 1), []]
  inSlices(all, (item) => done.push(item))
  expect(done).toHaveLength(AT_ONCE)
  await until(() => expect(done).toEqual(all))
})

test('of many sockets that end together, a few are taken down in each pass, in order', async () => {
  const [all, done] = [range(100), []]
  for (const n of all) endInTurn(() => done.push(n))
  expect(done).toHaveLength(32)
  await new Promise(setImmediate)
  expect(done).toHaveLength(64)
  await until(() => expect(done).toEqual(all))
})

test('a listener that was put off runs in turn, and can still be taken off', async () => {
  const [sockets, ended] = [range(40).map(() => new EventEmitter()), []]
  const listeners = sockets.map((_, n) => () => ended.push(n))
  for (const [n, socket] of sockets.entries()) putOffEnd(socket.on('end', listeners[n]))
  sockets[39].off('end', listeners[39])
  for (const _ of range(2)) await new Promise(setImmediate)
  for (const socket of sockets) socket.emit('end')
  expect(ended).toHaveLength(32)
  await until(() => expect(ended).toEqual(range(39)))
})
