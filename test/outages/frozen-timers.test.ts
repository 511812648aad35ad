import { describe, expect, test } from 'vitest'
import { startScript } from '../support/process.js'

/** Each runs in a process of its own, so that it can come before the import. */
const FREEZERS = {
  "node:test's mock timers": `(await import('node:test')).mock.timers.enable()`,
  // Jest's are from the same library as vitest's, and also take these two.
  "vitest's fake timers, set as Jest sets them": `
    globalThis.__vitest_worker__ = { config: { fakeTimers: {} } }
    globalThis.__vitest_required__ = { util: await import('node:util'), timers: (await import('node:timers')).default }
    const { vi } = await import('vitest')
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout', 'setInterval', 'clearInterval', 'setImmediate',
      'clearImmediate', 'Date', 'performance', 'hrtime', 'queueMicrotask', 'nextTick'] })`,
}

const IMPORT = `
  const { Kite, KiteServer, Router } = await import('kitemesh')
  const { memoryPair } = await import('kitemesh/testing')`

const PROGRAM = `
  const range = (length) => Array.from({ length }, (_, n) => n)
  const methods = { echo: (x) => x, async *count(to) { yield* range(to) } }
  const [router, server] = [new Router(), new KiteServer({ methods })]
  const kites = []
  for (const inMemory of [false, true]) {
    const connect = async (listener, options) => {
      const [near, far] = memoryPair()
      if (inMemory) listener.accept(far)
      kites.push(new Kite({ ...options, ...(inMemory ? { transport: near } : { url: listener.url ?? await listener.listen(0) }) }))
      await kites.at(-1).ready()
      return kites.at(-1)
    }
    const name = 'callee' + inMemory
    const [callee, caller] = [await connect(router, { name, methods }), await connect(router)]
    for (const { remote } of [await connect(server), caller.peer({ name })]) {
      for (const n of range(200)) assert.equal(await remote.echo(n), n)
      assert.deepEqual(await Promise.all(range(2000).map((n) => remote.echo(n))), range(2000))
      for (const _ of range(20)) assert.equal((await remote.echo(new Uint8Array(900_000))).length, 900_000)
      let next = 0
      for await (const n of await remote.count(5000)) assert.equal(n, next++)
      assert.equal(next, 5000)
    }
    const news = await callee.topic(name).subscribe()
    for (const n of range(200)) await caller.topic(name).publish(n)
    for await (const { value } of news) if (value === 199) break
  }
  for (const end of [...kites, router, server]) await end.close()
  writeSync(1, 'all done\\n')
  process.exit()`

/** A test framework fakes `nextTick` for the code under test, and leaves Node's own modules the real one. */
const HEAD = `
  import assert from 'node:assert'
  import { writeSync } from 'node:fs'
  globalThis.process = Object.create(process, { exit: { value: process.exit.bind(process) } })`

describe.each(Object.entries(FREEZERS))('under %s', (_, freeze) => {
  test.each([
    ['before', [freeze, IMPORT]],
    ['after', [IMPORT, freeze]],
  ])('installed %s the import, calls, streams and topics work', async (_, steps) => {
    expect(await startScript([HEAD, ...steps, PROGRAM].join(';\n')).printed(/all (done)/)).toBe('done')
  })
})
