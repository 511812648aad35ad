import { KiteError } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { collect, failure, gate, kite, never, range, readyKite, router, until } from './support/mesh.js'
import { proxy } from './support/proxy.js'

async function pool(ids, methodsOf = () => ({}), options = {}) {
  const hub = await router()
  const add = (id, more) =>
    readyKite({ url: hub.url, id, name: 'worker', methods: { id: () => id, ...methodsOf(id) }, ...options, ...more })
  const workers = []
  for (const id of ids) workers.push(await add(id))
  return { hub, workers, add, me: await readyKite(hub.url) }
}

const tally = (ids) => Object.fromEntries([...new Set(ids)].map((id) => [id, ids.filter((each) => each === id).length]))

test('round-robin takes turns, and follows the registry', async () => {
  const { me, add, workers } = await pool(['a', 'b'])
  const peer = me.peer({ name: 'worker' }, { strategy: 'round-robin' })
  const spread = async () => tally(await Promise.all(range(12).map(() => peer.remote.id())))
  expect(await spread()).toEqual({ a: 6, b: 6 })
  await add('c')
  await peer.ready()
  expect(await spread()).toEqual({ a: 4, b: 4, c: 4 })
  await workers[0].close()
  await peer.ready()
  expect(await spread()).toEqual({ b: 6, c: 6 })
  expect(peer.connections.map(({ info }) => info.id).sort()).toEqual(['b', 'c'])
})

test('random reaches every kite', async () => {
  const { remote } = (await pool(['a', 'b', 'c'])).me.peer({ name: 'worker' }, { strategy: 'random' })
  expect(new Set(await Promise.all(range(200).map(() => remote.id())))).toEqual(new Set(['a', 'b', 'c']))
})

test('least-busy keeps away from a kite that is stuck', async () => {
  const { me } = await pool(['a', 'b'], () => ({ never }))
  me.peer('a')
    .remote.never()
    .catch(() => {})
  await me.peer('a').remote.id()
  for (const _ of range(10)) expect(await me.peer({ name: 'worker' }).remote.id()).toBe('b')
})

test('shardBy keeps a key on its kite, and a fifth kite takes about a fifth of the keys', async () => {
  const { me, add } = await pool(['a', 'b', 'c', 'd'])
  const peer = me.peer({ name: 'worker' }, { shardBy: (_, [key]) => key })
  const owners = () => Promise.all(range(2000).map((key) => peer.remote.id(`user-${key}`)))
  const before = await owners()
  expect(await owners()).toEqual(before)
  for (const count of Object.values(tally(before))) expect(Math.abs(count - 500)).toBeLessThan(75)
  await add('e')
  await peer.ready()
  const moved = (await owners()).filter((owner, key) => owner !== before[key])
  expect(new Set(moved)).toEqual(new Set(['e']))
  expect(Math.abs(moved.length - 400)).toBeLessThan(60)
})

test('broadcast gives one settled result for each kite', async () => {
  const { me } = await pool(['a', 'b'], (id) => ({
    add: (x) => (id === 'a' ? x + 1 : Promise.reject(new KiteError('no'))),
  }))
  expect(await me.peer({ name: 'worker' }).broadcast('add', 1)).toMatchObject([
    { kite: { id: 'a' }, status: 'fulfilled', value: 2 },
    { kite: { id: 'b' }, status: 'rejected', reason: { message: 'no' } },
  ])
  expect(await me.peer({ name: 'nobody' }).broadcast('add')).toEqual([])
})

describe('a call moves to another kite', () => {
  test('when it was refused, and arrives there as it was made', async () => {
    const { me } = await pool(['a', 'b'], (id) =>
      id === 'b' ? { take: async (box, stream) => [box, await collect(stream)] } : {},
    )
    const peer = me.peer({ name: 'worker' }, { strategy: 'round-robin' })
    await peer.ready()
    for (const _ of range(2)) {
      const box = { n: 1 }
      const result = peer.remote.take(box, ReadableStream.from([1, 2]))
      box.n = 2
      expect(await result).toEqual([{ n: 1 }, [1, 2]])
    }
  })

  test('during a rolling restart, so that none fails or runs twice', async () => {
    const runs = []
    const { me, workers, add } = await pool(['w0'], () => ({ work: async (n) => runs.push(n) }))
    const { remote } = me.peer({ name: 'worker' })
    let [made, going] = [0, true]
    const lanes = range(20).map(async () => {
      while (going) await remote.work(made++)
    })
    for (const n of range(5)) {
      workers.push(await add(`w${n + 1}`))
      await workers.shift().close({ drain: true })
    }
    going = false
    await Promise.all(lanes)
    expect(runs.sort((a, b) => a - b)).toEqual(range(made))
  })

  test('never, once it may have run', async () => {
    const started = gate()
    const work = vi.fn(() => {
      started.open()
      return never()
    })
    const { me, hub, add } = await pool([], () => ({ work }), { resumeWithin: 100 })
    const wire = await proxy(hub.url)
    await add('doomed', { url: wire.url })
    const call = failure(me.peer({ name: 'worker' }).remote.work())
    await started.opened
    await add('spare')
    wire.down()
    expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
    expect(work).toHaveBeenCalledOnce()
  })
})

test('a kite that matches its own query is called in its own process, with the same semantics', async () => {
  const hub = await router()
  const kept = { list: [] }
  const methods = { keep: (value) => Object.assign(kept, value), count: () => ReadableStream.from([1, 2]), never }
  const me = kite({ url: hub.url, name: 'self', methods })
  const peer = me.peer({ name: 'self' })
  const value = { list: [1] }
  expect(await peer.remote.keep(value)).toEqual(value)
  expect(kept.list).not.toBe(value.list)
  expect(await collect(peer.remote.count())).toEqual([1, 2])
  expect(await failure(peer.tell('never', [], { timeout: 20 }))).toMatchObject({ type: 'timeout' })
  expect(await failure(peer.remote.keep(Symbol()))).toMatchObject({ type: 'sendError' })
  await until(() => expect(hub.stats()).toMatchObject({ circuits: 0, relayedBytes: 0 }))
})
