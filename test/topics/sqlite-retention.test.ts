import { statSync } from 'node:fs'
import { expect, onTestFinished, test, vi } from 'vitest'
import { range, until } from '../support/mesh.js'
import { append, newPath, opened, read } from '../support/sqlite.js'

const maxBytes = 4 * 2 ** 20
const DAY = 24 * 3_600_000

const sizeOf = (path) => statSync(path).size + (statSync(`${path}-wal`, { throwIfNoEntry: false })?.size ?? 0)

/** Gives a function that sets how far ahead the date is. */
function movableDate() {
  const now = Date.now
  const spy = vi.spyOn(Date, 'now')
  onTestFinished(() => spy.mockRestore())
  return (ms) => spy.mockImplementation(() => now() + ms)
}

test('by default it keeps 10,000 messages of a topic for 7 days, and then gives their room back', async () => {
  const path = newPath()
  const store = opened(path, { maxBytes: 2 * maxBytes })
  await Promise.all(range(10_005).map(() => append(store, 'a')))
  const skip = movableDate()
  skip(6.9 * DAY)
  const { entries, removed } = await read(store, 'a')
  expect([entries.length, removed, sizeOf(path) > 2e6]).toEqual([10_000, 5, true])
  skip(7 * DAY)
  expect(await read(store, 'a')).toMatchObject({ entries: [], removed: 10_005 })
  await until(() => expect(sizeOf(path)).toBeLessThan(1.2e6))
})

test('an id is forgotten after two minutes', async () => {
  const store = opened(newPath())
  await append(store, 'a', { id: 'x' })
  movableDate()(121_000)
  expect([await append(store, 'a', { id: 'x' }), await append(store, 'a', { id: 'x' })]).toEqual([2, 2])
})

test.each([
  ['small messages to many names', 10_000, (n) => [`${'name'.repeat(n % 40)}/${n}`, { id: `id${n}` }]],
  ['large messages to one', 200, () => ['flood', { size: 60_000 }]],
])(
  'a user who floods it with %s stays within maxBytes, and evicts nobody else',
  { timeout: 60_000 },
  async (_, count, make) => {
    const path = newPath()
    const store = opened(path, { maxBytes })
    await Promise.all(range(500).map((n) => append(store, `quiet/${n % 5}`)))
    let [largest, sent] = [0, 0]
    const flood = async () => {
      while (sent < count) {
        const [topic, entry] = make(sent++)
        await append(store, topic, { ...entry, owner: 'eve' })
        largest = Math.max(largest, sizeOf(path))
      }
    }
    await Promise.all(range(200).map(flood))
    expect(largest).toBeLessThanOrEqual(maxBytes)
    for (const n of range(5)) expect((await read(store, `quiet/${n}`)).entries).toHaveLength(100)
    expect((await read(store, make(0)[0])).removed).toBeGreaterThan(500)
    expect((await read(store, make(count - 1)[0])).entries.at(-1).sequence).toBe(500 + count)
  },
)

test('a lower history or maxBytes holds for what was stored before', async () => {
  const path = newPath()
  const first = opened(path)
  await Promise.all(range(100).map(() => append(first, 'a', { size: 50_000 })))
  await first.close()
  const second = opened(path, { maxBytes, history: { messages: 2 } })
  expect(await read(second, 'a')).toMatchObject({ entries: [{ sequence: 99 }, { sequence: 100 }], removed: 98 })
  await until(() => expect(sizeOf(path)).toBeLessThanOrEqual(maxBytes))
})

test('of too many empty topics it forgets the oldest, which costs a watched one no gap', async () => {
  const path = newPath()
  const store = opened(path, { maxBytes, history: { messages: 0 } })
  const watcher = { entry() {}, check: vi.fn() }
  for (const topic of ['watched', 'unused']) store.watch(topic, watcher)
  await Promise.all(['watched', ...range(1123).map(String)].map((topic) => append(store, topic)))
  const removed = (from, topics) => Promise.all(topics.map(async (topic) => (await read(from, topic)).removed))
  // It remembers 1,024 at this size.
  expect(await removed(store, ['watched', 'unused', '0', '500'])).toEqual([1, 0, 100, 502])
  await until(() => expect(watcher.check).toHaveBeenCalled())
  await store.close()
  expect(await removed(opened(path), ['0', '500'])).toEqual([100, 502])
})

test('clear removes a long topic, but not what is appended meanwhile', async () => {
  const store = opened(newPath())
  await Promise.all([...range(3000).map(() => append(store, 'a')), store.clear('a'), append(store, 'a')])
  expect(await read(store, 'a')).toMatchObject({ entries: [{ sequence: 3001 }], removed: 3000 })
})
