import { afterEach, expect, test, vi } from 'vitest'
import { Connections } from '../src/connection/connections.js'
import { crowdTermsFor } from '../src/connection/crowd.js'
import { partsOf } from '../src/kite/kite.js'
import { Census } from '../src/kontrol/census.js'
import { range, readyKite, router, until } from './support/mesh.js'

afterEach(() => {
  vi.useRealTimers()
  vi.restoreAllMocks()
})

/** Kites that remember the `crowdTime` that they were last told, at first by their handshake. */
function crowd() {
  vi.useFakeTimers()
  const kites = new Set()
  const census = new Census(kites)
  const notify = vi.fn(function ({ crowd }) {
    this.crowdTime = crowd.crowdTime
  })
  const join = (count) => {
    for (const _ of range(count)) {
      kites.add({ ...crowdTermsFor(kites.size), notify })
      census.linked()
    }
  }
  return { kites, census, notify, join, least: () => Math.min(...[...kites].map(({ crowdTime }) => crowdTime)) }
}

test('a small router tells nobody', () => {
  const { join, notify } = crowd()
  join(999)
  vi.runAllTimers()
  expect(notify).not.toHaveBeenCalled()
})

test('the first kites learn of the crowd once it is in, a few at a time', () => {
  const { join, notify, least } = crowd()
  for (const _ of range(6)) {
    join(1000)
    vi.advanceTimersByTime(4000)
  }
  expect(notify).not.toHaveBeenCalled()
  while (!notify.mock.calls.length) vi.advanceTimersToNextTimer()
  expect(notify).toHaveBeenCalledTimes(100)
  vi.runAllTimers()
  expect(notify).toHaveBeenCalledTimes(4000)
  expect(least()).toBe(crowdTermsFor(4000).crowdTime)
})

test('they are told again when it has grown by half, also after it has shrunk, and not for mere turnover', () => {
  const { kites, join, notify, least } = crowd()
  const leave = (count) => {
    for (const kite of [...kites].slice(0, count)) kites.delete(kite)
  }
  const told = (change) => {
    notify.mockClear()
    change()
    vi.runAllTimers()
    return notify.mock.calls.length
  }
  expect(told(() => join(3000))).toBe(2000)
  expect(told(() => leave(500) ?? join(500))).toBe(0)
  expect(told(() => join(1500))).toBe(3000)
  expect(told(() => leave(4500) ?? join(3000))).toBe(2000)
  expect(least()).toBe(crowdTermsFor(2000).crowdTime)
})

test('a closed listener tells no more', () => {
  const { census, join } = crowd()
  join(3000)
  census.close()
  expect(vi.getTimerCount()).toBe(0)
})

test("a kite that came to an empty router gets the crowd's terms", async () => {
  const { url } = await router()
  const first = await readyKite({ url })
  const terms = () => partsOf(first).uplink.linked.welcome.crowd
  expect(terms()).toEqual({ spread: 0, crowdTime: 0 })
  vi.spyOn(Connections.prototype, 'size', 'get').mockReturnValue(10_000)
  await readyKite({ url })
  await until(() => expect(terms()).toEqual({ spread: 1500, crowdTime: 80_000 }), 20_000)
  expect(await first.tell('kite.ping')).toBe('pong')
})
