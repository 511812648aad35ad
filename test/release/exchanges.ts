// What two kites must be able to do with each other, whatever their versions and whatever lies between them.
import { deepStrictEqual } from 'node:assert'
import { expect } from 'vitest'
import { collect, failure, gate, idle, range } from '../support/mesh.js'
import { VERSIONS } from '../support/release.js'
import { VALUES } from '../support/values.js'

export function methodsOf(version) {
  const { KiteError, method } = VERSIONS[version]
  const aborted = gate()
  return {
    square: (x) => x * x,
    valueNamed: (kind) => VALUES[kind],
    seen: method((ctx) => ({ name: ctx.kite.name, meta: ctx.meta, timed: ctx.deadline > Date.now() })),
    askBack: method((ctx, x) => ctx.connection.kite.tell('square', x)),
    compose: async (f, x) => ({ once: await f(x), again: async (y) => f(await f(y)) }),
    async *doubled(numbers) {
      for await (const n of numbers) yield n * 2
    },
    async *broken() {
      yield 'first'
      throw new RangeError('midway')
    },
    refuse() {
      throw new KiteError('not you', { type: 'permissionDenied', code: 'E_WHO', data: { tries: 3n } })
    },
    wait: method(({ signal }) => {
      signal.addEventListener('abort', () => aborted.open(signal.reason.type))
      return aborted.opened
    }),
    whyAborted: () => aborted.opened,
  }
}

async function* counting(to) {
  yield* range(to)
}

/** Each takes what the caller calls, and the caller. Both ends offer `methodsOf` their version. */
export const EXCHANGES = {
  async 'calls go both ways, with their context'(to, caller) {
    expect([await to.remote.square(4), await to.remote.askBack(5), to.canCall('square')]).toEqual([16, 25, true])
    expect(await to.tell('seen', [], { meta: { trace: 'abc' } })).toEqual({
      name: caller.getKiteInfo().name,
      meta: { trace: 'abc' },
      timed: true,
    })
  },

  // An echo alone would undo a kind that the other end mistakes for another.
  async 'each kind of value arrives equal'(to) {
    for (const [kind, value] of Object.entries(VALUES)) {
      deepStrictEqual(await to.remote.valueNamed(kind), value, kind)
      deepStrictEqual(await to.tell('kite.echo', [value]), value, kind)
    }
  },

  async 'functions travel both ways'(to) {
    const { once, again } = await to.remote.compose((x) => x + 10, 1)
    expect([once, await again(2)]).toEqual([11, 22])
  },

  async 'streams travel both ways, for longer than their window'(to) {
    expect(await collect(to.remote.doubled(counting(3000)))).toEqual(range(3000).map((n) => n * 2))
  },

  async 'errors keep their fields'(to) {
    expect(await failure(to.remote.refuse())).toMatchObject({
      name: 'KiteError',
      message: 'not you',
      type: 'permissionDenied',
      code: 'E_WHO',
      data: { tries: 3n },
      isLocal: false,
    })
    expect(await failure(to.tell('absent'))).toMatchObject({ type: 'methodNotFound', mayHaveRun: false })
    const stream = await to.remote.broken()
    expect(await stream.next()).toEqual({ done: false, value: 'first' })
    expect(await failure(stream.next())).toMatchObject({ message: 'midway' })
  },

  async 'a cancellation reaches the handler'(to) {
    const cancel = new AbortController()
    const call = failure(to.tell('wait', [], { signal: cancel.signal }))
    // Calls keep their order, so the handler has started once this is answered.
    await to.tell('kite.ping')
    cancel.abort()
    expect([(await call).type, await to.remote.whyAborted()]).toEqual(['cancelled', 'cancelled'])
  },
}

/**
 * Runs `fault` while calls, their callbacks and a stream each way are open, and checks that all go on, in order and once.
 * The callee's handler starts it, so that it strikes when a call has run and has not been answered.
 */
export async function outlives(fault, { caller, callee, to }) {
  const [ran, reported, struck] = [[], [], gate()]
  callee.expose({
    async work(n, report) {
      ran.push(n)
      if (n === 150) struck.open(fault())
      await report(n)
      return n
    },
  })
  async function* acrossTheFault() {
    yield* range(500)
    await struck.opened
    for (const n of range(500)) yield 500 + n
  }
  const stream = collect(await to.remote.doubled(acrossTheFault()))
  const results = []
  for (const batch of range(3)) {
    const calls = range(100).map((n) => to.tell('work', [batch * 100 + n, (seen) => void reported.push(seen)]))
    results.push(...(await Promise.all(calls)))
  }
  expect(await stream).toEqual(range(1000).map((n) => n * 2))
  expect([results, ran, reported]).toEqual([range(300), range(300), range(300)])
  await idle(caller, callee)
}
