import fc from 'fast-check'
import { release } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { Frame, frame } from '../src/wire/frames.js'
import { freeze, pack } from '../src/wire/packed.js'
import { skipValue } from '../src/wire/skip.js'
import { parseMessages } from '../transports/sockjs/frames.js'
import { goClient } from './support/go-like.js'
import { request } from './support/http.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { refusal } from './support/limits.js'
import {
  collect,
  direct,
  failure,
  gate,
  idle,
  next,
  PATHS,
  range,
  readyKite,
  router,
  server,
  until,
} from './support/mesh.js'
import { proxy } from './support/proxy.js'
import { rawSession } from './support/raw.js'

const limits = { decodedBytes: 100_000 }
const heavy = () => range(1000).map(() => new Uint8Array())
const refused = refusal('limits.decodedBytes', 'tooLarge')

describe.each(PATHS)('%s, what is too heavy to decode fails alone, and holds nothing', (_, connect) => {
  test('a call', async () => {
    const { to, caller, callee } = await connect({ limits })
    const held = () => [caller, callee].map((end) => end.stats().callbacks)
    const before = held()
    const args = [() => {}, heavy(), new Map([[1, () => {}]]), ReadableStream.from([1])]
    const [error, beside] = await Promise.all([failure(to.tell('kite.echo', args)), to.tell('kite.echo', 1)])
    expect([error, beside]).toMatchObject([{ ...refused, mayHaveRun: false }, 1])
    await until(() => expect(held()).toEqual(before))
  })

  test('a result, and a stream item', async () => {
    async function* items() {
      yield 1
      yield heavy()
      yield 3
    }
    const { to, caller, callee } = await connect({ methods: { get: () => [heavy(), () => {}], items } }, { limits })
    expect(await failure(to.remote.get())).toMatchObject({ ...refused, mayHaveRun: true })
    expect(await failure(collect(to.remote.items()))).toMatchObject(refused)
    await idle(caller, callee)
    await until(() => expect(callee.stats().callbacks).toBe(0))
  })
})

test('JSON has the same budget, from an older kite and at the gateway', async () => {
  const hub = await router({ limits, gateway: true })
  await readyKite({ url: hub.url, name: 'math' })
  const junk = range(3000).map(() => ({}))
  const answer = await request(hub, '/api/math/kite.echo', { method: 'POST', body: JSON.stringify([junk]) })
  expect([answer.status, answer.body.error]).toMatchObject([413, refused])
  const go = await goClient(hub.url)
  expect((await go.tell('kite.echo', [range(3000)])).result).toHaveLength(3000)
  go.tell('kite.echo', [junk])
  const reason = await new Promise((resolve) => go.socket.on('close', (_, text) => resolve(String(text))))
  expect([reason, hub.stats().limitRefusals]).toEqual([refused.message, { 'limits.decodedBytes': 2 }])
})

test('a million numbers travel to a listener with the memory of a 256 MB heap, and 100,000 rows to any kite', async () => {
  const numbers = range(1_000_000).map((n) => n + 0.5)
  const rows = range(100_000).map((id) => ({ id, name: `row ${id}`, at: new Date(id), tags: ['a', 'b'], price: 0.5 }))
  const methods = { count: (list) => list.length }
  expect(await (await direct({ methods, maxBufferedBytes: 100e6 })).to.remote.count(numbers)).toBe(1_000_000)
  expect(await (await direct({ methods })).to.remote.count(rows)).toBe(100_000)
})

test('what is decoded before login is small, and the credentials are never looked at', async () => {
  let asked = 0
  const hub = await server({ auth: () => ++asked })
  const auth = { type: 'token', key: 'x', junk: range(170_000).map(() => new Uint8Array()) }
  await expect(readyKite({ url: hub.url, auth, autoReconnect: false })).rejects.toThrow('limits.decodedBytes')
  expect([asked, hub.stats().limitRefusals]).toEqual([0, { 'limits.decodedBytes': 1 }])
})

test('skipping a value ends where reading it does, and finds each function', () => {
  const settings = { withBigInt: true, withDate: true, withMap: true, withSet: true, withTypedArray: true }
  const values = fc.anything({
    ...settings,
    values: [fc.constant(release), fc.double(), fc.integer(), fc.string({ maxLength: 300 })],
  })
  const skips = (value) => {
    const { bytes, references = [] } = freeze(value)
    let found = 0
    const cursor = { bytes, at: 0 }
    skipValue(cursor, () => found++)
    expect([cursor.at, found]).toEqual([bytes.length, references.length])
  }
  fc.assert(fc.property(values, skips), { seed: 3, numRuns: 500 })
})

test.each([
  ['lists', `[${'[],'.repeat(100_000)}[]]`],
  ['empty strings', JSON.stringify(range(100_000).map(() => ''))],
  ['numbers', '[1]'],
])('a SockJS frame of %s is refused', (_, frame) => {
  expect(() => parseMessages(frame)).toThrow(/something other than|sockJsMessages/)
})

test('a run of very many calls is read in several turns, whole and in order', async () => {
  const seen = []
  let turns = 0
  const note = (n) => {
    if (n % 500 === 0) setImmediate(() => seen.length < 20_000 && turns++)
    for (const until = performance.now() + 0.01; performance.now() < until; );
    seen.push(n)
  }
  const raw = await rawSession((await server({ methods: { note } })).url)
  for (const from of [0, 10_000])
    raw.sendBytes(Buffer.concat(range(10_000).map((n) => pack([1, 0, 'note', 0, [from + n]]))))
  await until(() => expect(seen).toHaveLength(20_000))
  expect([seen, turns > 10]).toEqual([range(20_000), true])
})

describe('in one long run of messages', () => {
  const PART = 256 * 1024
  const nested = range(250_000).map(() => [[[[[[[[[[[[[[[]]]]]]]]]]]]]]])

  /** Sends the bytes and a last call. Gives the calls that ran, and the rounds of the event loop from the first on. */
  async function roundsIn(bytes) {
    const [seen, counted] = [[], gate()]
    let rounds = 0
    const count = () => {
      if (seen.at(-1) === 'last') return counted.open()
      rounds++
      setImmediate(count)
    }
    const note = (what) => void (seen.push(what) === 1 && setImmediate(count))
    const raw = await rawSession((await server({ methods: { note }, limits })).url)
    const call = (what) => pack([1, 0, 'note', 0, [what]])
    const run = Buffer.concat([call('first'), bytes, Buffer.alloc(PART)])
    const parts = Math.floor(run.length / PART)
    for (const n of range(parts)) raw.sendBytes(run.subarray(n * PART, (n + 1) * PART), Frame.part)
    raw.sendBytes(call('last'))
    await counted.opened
    return { seen, rounds }
  }

  test('very many calls leave others the event loop', async () => {
    const { seen, rounds } = await roundsIn(Buffer.concat(Array(100_000).fill(pack([1, 0, 'kite.ping', 0, []]))))
    expect(seen).toEqual(['first', 'last'])
    expect(rounds).toBeGreaterThan(0)
  })

  test.each([
    ['a call that is refused', 1],
    ['a message of a later version', 99],
  ])('%s is stepped over', async (_, type) => {
    const { seen } = await roundsIn(pack([type, 0, 'note', 0, [nested]]))
    expect(seen).toEqual(['first', 'last'])
  })
})

test("an older kite's large calls and small ones are run in the order in which they came", async () => {
  const seen = []
  const note = (list) => seen.push(list.length)
  const old = await goClient((await server({ methods: { note } })).url)
  const lengths = [300_000, 1, 200_000, 100_000, 2]
  await old.tell('kite.ping')
  await Promise.all(lengths.map((length) => old.tell('note', [range(length)])))
  expect(seen).toEqual(lengths)
})

test('a large call keeps its place and its functions', async () => {
  const seen = []
  const note = (list, tell) => seen.push(list.length) && tell(list.length)
  const { caller } = await direct({ methods: { note } })
  const lengths = [500_000, 1, 400_000, 2]
  const answers = lengths.map((length) => caller.remote.note(range(length), (n) => -n))
  expect([await Promise.all(answers), seen]).toEqual([lengths.map((n) => -n), lengths])
})

test.each([
  ['is run', () => [1, 0, 'note', 0, [range(70_000).map(() => [[1]])]], [70_000, 1]],
  ['is refused', () => [1, 0, 'note', 0, [range(200_000).map(() => [[]])]], [1]],
])('a goodbye does not overtake a large call that %s, nor what follows that', async (_, large, expected) => {
  const seen = []
  const note = (list) => void seen.push(list.length)
  const hub = await server({ methods: { note }, limits: { decodedBytes: 1.2e7 } })
  const [raw, gone] = [await rawSession(hub.url), next(hub, 'disconnect')]
  raw.sendBytes(Buffer.concat([pack(large()), pack([1, 0, 'note', 0, [[0]]])]))
  raw.socket.send(frame(Frame.bye, 0, 0, pack({ message: 'done' })))
  await gone
  expect(seen).toEqual(expected)
})

describe('as many methods as the limits allow', () => {
  const many = (count, length) =>
    Object.fromEntries(range(count).map((n) => [String(n).padStart(length, 'é'), () => n]))
  const [methods, last] = [many(9990, 256), '9989'.padStart(256, 'é')]

  test('register, are called through a router, and come back after a cut', async () => {
    const hub = await router({ keys })
    const [wire, auth] = [await proxy(hub.url), await kiteKeyOf(hub, 'ada')]
    const worker = await readyKite({ url: wire.url, auth, methods })
    const me = await readyKite({ url: hub.url, auth })
    expect(await me.peer({ method: last }).tell(last)).toBe(9989)
    wire.cut()
    await next(worker, 'open')
    await worker.ready()
    expect((await me.kontrol.fetchKite({ query: { method: last } })).methods).toHaveLength(9994)
  })

  test('are found, watched and forgotten beside a short list that has the same method', async () => {
    const hub = await router()
    const [me, events] = [await readyKite({ url: hub.url }), []]
    const { changes } = await me.kontrol.watchKites({ query: { method: last } })
    for (const event of ['register', 'deregister']) changes.on(event, ({ name }) => events.push(`${event} ${name}`))
    const found = async (method) => (await me.kontrol.fetchKites({ query: { method } })).map(({ name }) => name).sort()
    const long = await readyKite({ url: hub.url, name: 'long', methods })
    await readyKite({ url: hub.url, name: 'short', methods: { [last]() {}, other() {} } })
    await until(async () => expect([await found(last), await found('other')]).toEqual([['long', 'short'], ['short']]))
    await long.close()
    await until(() => expect(events.sort()).toEqual(['deregister long', 'register long', 'register short']))
    expect(await found(last)).toEqual(['short'])
  })

  test("are all known to a server's client when it is ready", async () => {
    expect((await direct({ methods })).caller.canCall(last)).toBe(true)
  })
})
