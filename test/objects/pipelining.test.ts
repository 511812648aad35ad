import { once } from 'node:events'
import { setImmediate as turn } from 'node:timers/promises'
import { Decimal } from 'decimal.js'
import { KiteError, method, release, remoteObject, withOptions } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { refusal } from '../support/limits.js'
import {
  collect,
  direct,
  failure,
  gate,
  kite,
  PATHS,
  range,
  readyKite,
  router,
  server,
  until,
} from '../support/mesh.js'
import { collected, counters, empty } from '../support/objects.js'
import { proxy } from '../support/proxy.js'
import { rawSession } from '../support/raw.js'
import { endless } from '../support/streams.js'

/** A caller whose link can be stalled, and all that it has received. */
async function watched(options, callerOptions) {
  const callee = await server(options)
  const wire = await proxy(callee.url)
  const received = wire.record()
  return { callee, wire, received, api: await readyKite({ url: wire.url, ...callerOptions }) }
}

describe.each(PATHS)('a chain, %s,', (_, connect) => {
  test('calls, reads and passes on results that have not come, and leaves nothing behind', async () => {
    const { methods, live } = counters()
    const more = { adder: (a) => (b) => a + b, both: (n) => ({ list: [methods.open(n)] }) }
    const { to, caller, callee } = await connect({ methods: { ...methods, ...more } })
    const { pipelined } = to
    expect(await pipelined.open(1).copy().copy().add(2)).toBe(3)
    expect(await to.remote.greet(pipelined.user(7).name)).toBe('hello, user 7')
    expect(await Promise.all([pipelined.user(1).tags[1], pipelined.user(1).tags.length])).toEqual(['b', 2])
    expect(await pipelined.adder(1)(pipelined.user(2).id)).toBe(3)
    expect(await pipelined.both(4).list[0].add(1)).toBe(5)
    expect(await to.remote.owns(pipelined.open(), pipelined.open().copy())).toBe(true)
    const nested = { in: new Map([[1, [pipelined.user(3).id]]]) }
    expect(await to.tell('kite.echo', nested)).toEqual({ in: new Map([[1, [3]]]) })
    expect(await collect(pipelined.open().copy().upTo(3))).toEqual([1, 2, 3])
    await empty(caller, callee)
    expect(live.size).toBe(0)
  })

  test('fails with its first error, and says truly whether any of it may have run', async () => {
    const { methods, events } = counters()
    const { to, caller, callee } = await connect({ methods })
    const { pipelined } = to
    const jammed = { message: 'jammed', code: 'JAM', method: 'open.fail', mayHaveRun: true }
    expect(await failure(to.remote.greet(pipelined.open().fail().more().name))).toMatchObject(jammed)
    const missing = { type: 'methodNotFound', method: 'missing' }
    expect(await failure(pipelined.missing().add(1).add(2))).toMatchObject({ ...missing, mayHaveRun: false })
    const beside = to.remote.greet(pipelined.open().add(0), pipelined.missing())
    expect(await failure(beside)).toMatchObject({ ...missing, mayHaveRun: true })
    expect(await failure(pipelined.open().missing())).toMatchObject({ type: 'methodNotFound', mayHaveRun: true })
    await empty(caller, callee)
    expect(events.filter((event) => event !== 'released')).toEqual(['add 0'])
  })
})

describe('a chain', () => {
  test('runs to its end before the caller has heard anything, also from before the kite has connected', async () => {
    const { methods, events } = counters()
    const { api, wire } = await watched({ methods })
    wire.stall()
    const greeted = api.remote.greet(api.pipelined.open(api.pipelined.user(4).id).copy().add(1))
    await until(() => expect(events).toEqual(['add 1', 'greet 5']))
    wire.unstall()
    expect(await greeted).toBe('hello, 5')
    expect(await kite({ url: wire.url }).pipelined.open(1).copy().add(1)).toBe(2)
  })

  test('starts the calls on one object in order, though an earlier one waits for its arguments', async () => {
    const [{ methods, events }, slow] = [counters(), gate()]
    const [near, far] = [await direct({ methods: { ...methods, slow: () => slow.opened } }), await direct()]
    const [held, coming] = [await near.to.remote.open(), near.to.pipelined.open()]
    const calls = Promise.all([
      held.add(near.to.pipelined.slow()),
      held.add(2),
      coming.add(far.to.pipelined.kite.echo(30)),
      coming.add(40),
    ])
    await until(() => expect(events).toEqual(['add 30', 'add 40', 'released']))
    slow.open(1)
    expect(await calls).toEqual([1, 3, 30, 70])
  })

  test('sends no result that nobody awaits, and raises no unhandled rejection', async () => {
    const secret = () => ({ name: 'ada', card: 'not for the wire' })
    const fail = () => Promise.reject(new KiteError('no'))
    const { api, received } = await watched({ methods: { secret, fail, open: () => remoteObject({ secret, fail }) } })
    const object = await api.remote.open()
    const unread = [api.pipelined.secret(), object.secret(), object.fail(), api.pipelined.fail().a().b]
    expect(await api.pipelined.secret().name).toBe('ada')
    await api.tell('kite.ping').then(turn)
    expect(String(received())).not.toMatch(/not for the wire/)
    expect(await unread[1]).toEqual(secret())
    expect(String(received())).toMatch(/not for the wire/)
  })

  test('reads only what would have travelled, as it was when the method returned', async () => {
    class Row {
      name = 'ada'
      get computed() {
        return expect.unreachable()
      }
      drop() {}
    }
    const state = { count: 1 }
    const methods = {
      row: () => new Row(),
      account: () => ({ password: 'secret', toJSON: () => ({ name: 'ada' }) }),
      other: () => ({ error: new Error('x'), price: new Decimal(2), none: null }),
      state: () => state,
      bump: (given) => [++state.count, ++given.count],
      double: (price) => price.times(2),
    }
    const types = { Decimal: { is: Decimal.isDecimal, encode: String, decode: (text) => new Decimal(text) } }
    const { to } = await direct({ methods, types }, { types })
    const { pipelined } = to
    const hidden = [pipelined.row().computed, pipelined.row().drop, pipelined.account().password]
    expect(await Promise.all([...hidden, pipelined.account().name])).toEqual([undefined, undefined, undefined, 'ada'])
    expect(await failure(pipelined.row().drop())).toMatchObject({ type: 'methodNotFound' })
    for (const part of [pipelined.other().error.stack, pipelined.other().price.d, pipelined.other().none.x])
      expect(await failure(part)).toMatchObject({
        type: 'argumentError',
        message: expect.stringMatching(/Cannot read/),
      })
    expect(await to.remote.double(pipelined.other().price)).toEqual(new Decimal(4))
    const kept = pipelined.state()
    expect(await Promise.all([to.remote.bump(kept), to.remote.bump(kept), kept.count])).toEqual([[2, 2], [3, 2], 1])
  })

  test('lets no path from the network reach a prototype', async () => {
    const { url } = await server({ methods: { get: () => ({ list: [] }) } })
    const raw = await rawSession(url, { can: ['objects'] })
    const paths = [['constructor', 'constructor'], ['__proto__', 'toString'], ['list', 'push'], ['constructor']]
    raw.send([14, 1, 'get', 0, []])
    for (const [at, path] of paths.entries()) raw.send([1, 2 + at, [-1, ...path], 0, ['return process']])
    await until(() => expect(String(Buffer.concat(raw.received)).match(/Cannot call|is no function/g)).toHaveLength(4))
  })

  test('is cancelled as a whole, and times out with its first call', async () => {
    const [{ methods, events }, started] = [counters(), gate()]
    const wait = method(({ signal }) => {
      started.open()
      return new Promise((resolve) => signal.addEventListener('abort', () => resolve(methods.open())))
    })
    const { to, caller, callee } = await direct({ methods: { wait } })
    const stop = new AbortController()
    const cancelled = failure(withOptions(to.pipelined, { signal: stop.signal }).wait().add(1))
    await started.opened.then(() => stop.abort())
    expect(await cancelled).toMatchObject({ type: 'cancelled', method: 'wait', mayHaveRun: true })
    const late = to.tell('kite.echo', withOptions(to.pipelined, { timeout: 200 }).wait().add(1))
    expect(await failure(late)).toMatchObject({ type: 'timeout', method: 'wait' })
    await empty(caller, callee)
    await until(() => expect(events).toEqual(['released', 'released']))
  })

  test.each(['returns', 'throws'])("times out too if the callee's clock is faster, and it then %s", async (ends) => {
    const { methods, live } = counters()
    const wait = method(async (ctx) => {
      // The first read of the signal sets its timer.
      const clock = vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 500)
      const aborted = once(ctx.signal, 'abort')
      clock.mockRestore()
      await aborted
      if (ends === 'throws') throw ctx.signal.reason
      return methods.open()
    })
    const { to, caller, callee } = await direct({ methods: { wait } })
    const late = to.tell('kite.echo', withOptions(to.pipelined, { timeout: 500 }).wait().add(1))
    expect(await failure(late)).toMatchObject({ type: 'timeout', method: 'wait', mayHaveRun: true })
    await empty(caller, callee)
    expect(live.size).toBe(0)
  })

  test('may be thousands of calls long', async () => {
    const slow = gate()
    const { url } = await server({ methods: { first: () => slow.opened, next: (n) => n + 1 } })
    const api = kite({ url, timeout: 25_000 })
    const last = range(10_000).reduce((before) => api.pipelined.next(before), api.pipelined.first())
    const result = last.then((value) => value)
    await api.tell('kite.ping').then(() => slow.open(0))
    expect(await result).toBe(10_000)
    await empty(api)
  })

  test('is sent again by middleware that retries its first call', async () => {
    const { methods, events } = counters()
    const flaky = vi.fn(methods.open).mockRejectedValueOnce(new KiteError('try again'))
    const { to, caller, callee } = await direct({ methods: { flaky: () => flaky() } })
    const outgoing = ({ method }, next) => (method === 'flaky' ? next().catch(next) : next())
    to.use(Object.assign((_, next) => next(), { outgoing }))
    expect(await to.pipelined.flaky().copy().add(1)).toBe(1)
    await empty(caller, callee)
    expect(events).toEqual(['add 1', 'released', 'released'])
  })

  test('may end in a callback, a one-way message, or the result of a handler', async () => {
    const { methods, events } = counters()
    const far = await direct({ methods })
    const forward = {
      name: () => far.to.pipelined.user(1).name,
      nested: () => ({ name: far.to.pipelined.user(1).name }),
    }
    const { to } = await direct({ methods: { ...methods, ...forward, callback: () => methods.greet }, logger() {} })
    expect(await (await to.remote.callback())(to.pipelined.user(2).name)).toBe('hello, user 2')
    expect(await to.remote.name()).toBe('user 1')
    expect((await failure(to.remote.nested())).message).toMatch(/holds a pipelined result. Await/)
    to.send('greet', to.pipelined.user(3).name)
    await until(() => expect(events).toContain('greet user 3'))
    expect(() => `${to.pipelined.user(1).name}`).toThrow(/Await it first/)
  })
})

describe('a result', () => {
  test('that only fed other calls lasts while they follow one another, and then says that it was released', async () => {
    const { methods, live } = counters()
    const { to } = await direct({ methods })
    const counter = to.pipelined.open()
    expect([await counter.add(1), await counter.add(1)]).toEqual([1, 2])
    await until(() => expect(live.size).toBe(0))
    for (const late of [counter.add(1), counter]) expect((await failure(late)).message).toMatch(/To keep it, await it/)
  })

  test.each(['awaited', 'declared with `await using`'])('that is %s lasts until it is released', async (how) => {
    const { methods, live } = counters()
    const { to, caller, callee } = await direct({ methods })
    const counter = to.pipelined.open()
    const use = async () => {
      expect(await counter.add(1)).toBe(1)
      await to.tell('kite.ping').then(turn)
      expect([await counter.add(1), await to.remote.owns(counter)]).toEqual([2, true])
    }
    if (how === 'awaited') await counter.then(use).then(() => release(counter))
    else {
      await using _held = counter
      await use()
    }
    await empty(caller, callee)
    expect(live.size).toBe(0)
  })

  test('that nobody has used is kept until it is collected, and one of `undefined` not at all', async () => {
    const { methods, live } = counters()
    const { to, caller, callee } = await direct({ methods: { ...methods, nothing() {} } })
    const nothing = to.pipelined.nothing()
    await empty(caller, callee)
    expect(await nothing).toBeUndefined()
    await (async () => void to.pipelined.open())()
    await until(() => expect(live.size).toBe(1))
    await collected(() => expect(live.size).toBe(0))
  })

  test('is fetched, and not lost, when too many wait to be awaited', async () => {
    const { to, callee } = await direct(counters())
    const counter = await to.remote.open()
    const sums = range(3000).map(() => counter.add(1))
    await to.tell('kite.ping')
    await until(() => expect(callee.stats().callbacks).toBeLessThanOrEqual(1025))
    expect(await Promise.all(sums)).toEqual(range(3001).slice(1))
  })

  test('keeps what it was made on until the calls on it are done', async () => {
    const [order, slow] = [[], gate()]
    const table = () => remoteObject({ insert: () => slow.opened.then(() => order.push('inserted')) })
    const begin = () => remoteObject({ table }, { onRelease: () => order.push('rolled back') })
    const { to } = await direct({ methods: { begin } })
    to.pipelined.begin().table().insert()
    for (const _ of range(3)) await to.tell('kite.ping').then(turn)
    slow.open()
    await until(() => expect(order).toEqual(['inserted', 'rolled back']))
  })

  test('gives a stream to one reader, whose leaving reaches its handler, and ends one that nobody takes', async () => {
    const [streams, signals] = [[], []]
    const open = method(({ signal }) => {
      signals.push(signal)
      return { name: 'log', lines: streams[streams.push(endless()) - 1] }
    })
    const { to, caller, callee } = await direct({ methods: { open, list: () => ReadableStream.from([1, 2]), collect } })
    expect(await to.pipelined.open().name).toBe('log')
    const file = to.pipelined.open()
    const first = file.lines.then((lines) => lines)
    const [lines, twice] = await Promise.all([first, failure(to.remote.collect(file.lines))])
    expect([twice.message, signals[1].aborted]).toEqual([expect.stringMatching(/only once/), false])
    release(lines)
    expect(await to.remote.collect(to.pipelined.list())).toEqual([1, 2])
    await empty(caller, callee)
    expect([...streams.map(({ destroyed }) => destroyed), ...signals.map(({ aborted }) => aborted)]).not.toContain(
      false,
    )
  })

  test('of another kite is fetched and passed on, and its objects are released', async () => {
    const { methods, live } = counters()
    const add = (counter) => counter.add(1).finally(() => release(counter))
    const [one, two] = [await direct({ methods }), await direct({ methods: { add } })]
    expect(await two.to.remote.add(one.to.pipelined.open(5))).toBe(6)
    expect(await failure(two.to.remote.add(one.to.pipelined.open().fail()))).toMatchObject({ code: 'JAM' })
    await empty(one.caller, two.caller)
    await until(() => expect(live.size).toBe(0))
  })
})

describe('on a balanced peer', () => {
  async function workers(extra = () => ({})) {
    const { url } = await router()
    const made = Object.fromEntries(['a', 'b', 'c'].map((id) => [id, counters(id)]))
    for (const [id, { methods }] of Object.entries(made))
      await readyKite({
        url,
        id,
        name: 'worker',
        methods: { ...methods, id: () => id, list: (...all) => [id, ...all], ...extra(id) },
      })
    return { made, caller: kite({ url }) }
  }

  test('each chain is placed on one kite, and chains are spread', async () => {
    const { caller } = await workers()
    const peer = caller.peer({ name: 'worker' }, { strategy: 'round-robin' })
    const { pipelined, remote } = peer
    // The first round waits for the registry, and the second finds the kites known.
    for (const _ of range(2)) {
      const lists = await Promise.all(range(6).map(() => remote.list(pipelined.id(), pipelined.open().copy().where())))
      expect(lists.map((ids) => new Set(ids).size)).toEqual(Array(6).fill(1))
      expect(new Set(lists.flat()).size).toBe(3)
    }
    const counter = await remote.open()
    for (const _ of range(3)) expect(await remote.owns(counter.copy(), pipelined.open())).toBe(true)
  })

  test('a chain whose first call is refused moves as a whole', async () => {
    const { caller, made } = await workers((id) => (id === 'c' ? { rare: () => made.c.methods.open(1) } : {}))
    const peer = caller.peer({ name: 'worker' }, { strategy: 'round-robin' })
    for (const _ of range(3)) expect(await peer.remote.list(peer.pipelined.rare().copy().add(1))).toEqual(['c', 2])
    await empty(caller)
    expect(made.c.events.filter((event) => event === 'add 1')).toHaveLength(3)
  })

  test('a result that has not come is no shard key', async () => {
    const { caller } = await workers()
    const peer = caller.peer({ name: 'worker' }, { shardBy: (_, [key]) => key })
    const message = expect.stringMatching(/Await it first/)
    expect(await failure(peer.remote.greet(peer.pipelined.user(1).name))).toMatchObject({ message })
  })
})

describe('limits', () => {
  test('kept results have a cap on their number and their memory', async () => {
    const methods = { text: (size) => 'x'.repeat(size), count: (...all) => all.length }
    const { to } = await direct({ methods, limits: { calls: 4, decodedBytes: 100_000 }, logger() {} })
    const chain = (count, size) => to.remote.count(...range(count).map(() => to.pipelined.text(size)))
    expect(await failure(chain(5, 1))).toMatchObject({ ...refusal('limits.calls'), mayHaveRun: true })
    await empty(to)
    expect(await failure(chain(2, 60_000))).toMatchObject(refusal('limits.decodedBytes', 'tooLarge'))
    await empty(to)
    const text = to.pipelined.text(60_000)
    expect(await failure(to.remote.count(text, text))).toMatchObject(refusal('limits.decodedBytes', 'tooLarge'))
    await empty(to)
    expect(await chain(3, 1000)).toBe(3)
  })

  test('many copies of a large result let other work run', async () => {
    const turns = new Set()
    let now = 0
    const timer = setInterval(() => now++)
    const methods = { big: async () => new Uint8Array(2_000_000), use: () => void turns.add(now) }
    const { to } = await direct({ methods })
    const big = to.pipelined.big()
    await Promise.all(range(40).map(() => to.remote.use(big))).finally(() => clearInterval(timer))
    expect(turns.size).toBeGreaterThan(2)
  })
})
