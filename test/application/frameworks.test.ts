import { AsyncLocalStorage } from 'node:async_hooks'
import { reactive, ref } from '@vue/reactivity'
import { build } from 'esbuild'
import { KiteError, method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { useChromium } from '../support/browser.js'
import { collect, direct, failure, gate, idle, kite, PATHS, range, relayed, server } from '../support/mesh.js'
import { ROOT } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

const square = (x) => x * x

test("whatever we hand out works inside Vue's stores", async () => {
  const { hub, caller, to } = await relayed({ methods: { square, items: () => ReadableStream.from([1]) } })
  const { changes } = await caller.kontrol.watchKites()
  const store = reactive({
    hub,
    caller,
    to,
    changes,
    remote: to.remote,
    kontrol: caller.kontrol,
    connection: caller.connections[0],
    items: await to.remote.items(),
  })
  expect([store.caller.state, store.connection.state, store.hub.connections.length]).toEqual(['open', 'open', 2])
  expect(
    await Promise.all([
      store.to.remote.square(2),
      store.remote.square(3),
      ref(to.remote.square).value(4),
      store.connection.kite.tell('square', 5),
    ]),
  ).toEqual([4, 9, 16, 25])
  expect([
    (await store.kontrol.fetchKites()).length,
    store.changes.listenerCount('register'),
    await collect(store.items),
  ]).toEqual([2, 0, [1]])
  expect(await to.tell('kite.echo', reactive({ list: [new Map([[1, 2]])] }))).toEqual({ list: [new Map([[1, 2]])] })
})

describe.skipIf(lacks('chromium'))('React in StrictMode', () => {
  const openTab = useChromium()

  test('shows kite.state through useSyncExternalStore', async () => {
    const hub = await server({ methods: { square } })
    const wire = await proxy(hub.url)
    const contents = `
      import { Kite } from 'kitemesh'
      import { createElement, StrictMode, useEffect, useState, useSyncExternalStore } from 'react'
      import { createRoot } from 'react-dom/client'
      const kite = new Kite({ url: '${wire.url}', autoConnect: false })
      const subscribe = (changed) => (kite.on('state', changed), () => kite.off('state', changed))
      function App() {
        const [result, setResult] = useState()
        useEffect(() => {
          kite.connect()
          kite.remote.square(4).then(setResult, () => {})
          return () => void kite.disconnect()
        }, [])
        return useSyncExternalStore(subscribe, () => kite.state) + ' ' + result
      }
      createRoot(document.body).render(createElement(StrictMode, null, createElement(App)))`
    const { outputFiles } = await build({ stdin: { contents, resolveDir: ROOT }, bundle: true, write: false })
    const tab = await openTab()
    await tab.addScriptTag({ content: outputFiles[0].text })
    await tab.getByText('open 16').waitFor()
    wire.down()
    await tab.getByText('reconnecting 16').waitFor()
    wire.up()
    await tab.getByText('open 16').waitFor()
    expect(hub.connections).toHaveLength(1)
  })
})

describe('apply, call and bind', () => {
  const methods = { square, patch: { apply: (...args) => args, bind: (...args) => args } }

  test.each([true, false])(
    'are those of any function, unless a method has that name. Connected: %s',
    async (connected) => {
      const { url } = await server({ methods })
      const remote = async () => {
        const me = kite(url)
        if (connected) await me.ready()
        return [me.remote]
      }
      const uses = [
        ([r]) => r.square.apply(undefined, [4]),
        ([r]) => r.square.apply(globalThis, [4]),
        ([r]) => r.square.call({ any: 1 }, 4),
        ([r]) => r.square.bind(null, 4)(),
        ([r]) => r.patch.apply(null, [4]),
        ([r]) => r.patch.bind(1),
      ]
      expect(await Promise.all(uses.map((use) => remote().then(use)))).toEqual([16, 16, 16, 16, [null, [4]], [1]])
    },
  )
})

describe.each(PATHS)('%s', (_, connect) => {
  test("user code runs in its own call's async context", async () => {
    const als = new AsyncLocalStorage()
    const seen = async () => als.getStore()
    async function* items() {
      for (const _ of range(1500)) yield als.getStore()
    }
    const methods = {
      items,
      limited: method({ concurrency: 1 }, seen),
      use: async (callback, stream) => [await callback(), ...new Set(await collect(stream))],
    }
    const { callee, to } = await als.run('maker', () => connect({ methods: { ...methods, seen } }))
    expect(await als.run('caller', () => to.remote.seen())).toBeUndefined()
    callee.use((ctx, next) => (ctx.meta.user ? als.run(ctx.meta.user, next) : next()))
    const as = (user) => to.with({ meta: user && { user } })
    expect(await Promise.all(['ada', undefined, 'bob'].map((user) => as(user).limited()))).toEqual([
      'ada',
      undefined,
      'bob',
    ])
    for (const user of ['ada', 'bob']) expect(new Set(await collect(as(user).items()))).toEqual(new Set([user]))
    expect(await als.run('eve', () => to.remote.use(seen, items()))).toEqual(['eve', 'eve'])
  })

  test('with() gives a typed call its options', async () => {
    const [started, stop] = [gate(), new AbortController()]
    const wait = method(
      ({ signal }) => new Promise((resolve) => started.open(signal.addEventListener('abort', resolve))),
    )
    const { to, callee } = await connect({ methods: { wait } })
    const call = failure(to.with({ signal: stop.signal }).wait())
    await started.opened.then(() => stop.abort())
    expect(await call).toMatchObject({ type: 'cancelled', method: 'wait' })
    await idle(callee)
  })

  test('a failure is logged at home with its stack, and onError chooses what leaves', async () => {
    const fail = () => {
      throw Object.assign(new TypeError('no database at 10.0.0.5'), { query: 'secret' })
    }
    const [logger, asked] = [{ warn: vi.fn() }, []]
    const onError = async (error, ctx) =>
      asked.push(ctx.method) && (ctx.meta.raw ? error : new KiteError('Sorry', { code: error.name }))
    const methods = { fail, items: () => new ReadableStream({ pull: fail }), give: () => fail }
    const { to } = await connect({ methods, onError, logger })
    const calls = [to.remote.fail(), collect(to.remote.items()), to.remote.give().then((passed) => passed())]
    expect(await Promise.all(calls.map(failure))).toMatchObject(
      calls.map(() => ({ message: 'Sorry', code: 'TypeError' })),
    )
    expect(asked.sort()).toEqual(['', 'fail', 'items'])
    expect(logger.warn).toHaveBeenCalledWith(expect.stringMatching(/"fail" failed: no database.* at .*frameworks.test/))
    const raw = await failure(to.with({ meta: { raw: 'yes' } }).fail())
    expect([raw.method, raw.remoteName, raw.query]).toEqual(['fail', 'TypeError', undefined])
  })
})

test('an onError that throws hides the failure', async () => {
  const { to } = await direct({
    methods: { fail: () => JSON.parse('secret') },
    onError: () => JSON.parse(''),
    logLevel: 'critical',
  })
  expect((await failure(to.remote.fail())).message).toBe('Internal error')
})

test("another copy's errors are KiteErrors, and a subclass keeps its own", async () => {
  const other = await import('../../dist/node/node.js')
  class Mine extends KiteError {}
  expect(other.KiteError).not.toBe(KiteError)
  expect(
    [new other.KiteError('a'), new Mine('b'), new Error('c'), null].map((each) => [
      each instanceof KiteError,
      each instanceof Mine,
    ]),
  ).toEqual([
    [true, false],
    [true, true],
    [false, false],
    [false, false],
  ])
})

test("a class's method() field is offered, and its arrow field says why it is not", async () => {
  class Service {
    made = method(() => 1)
    arrow = () => 2
  }
  const { to } = await direct({ methods: new Service() })
  expect([await to.remote.made(), (await failure(to.remote.arrow())).message]).toEqual([
    1,
    expect.stringContaining('offers only its method() fields'),
  ])
})

test('a misspelt option brings a warning that names the nearest, on the default level too', async () => {
  const warn = vi.spyOn(console, 'warn').mockImplementation(() => {})
  kite({ resumeWithn: 60_000, somethingOfMine: 1 })
  await server({ orgins: [] })
  expect(warn.mock.calls).toEqual([
    [expect.stringMatching(/resumeWithn.*"resumeWithin"/)],
    [expect.stringMatching(/orgins.*"origins"/)],
  ])
})

test('await using closes a kite and a listener', async () => {
  const { caller, callee } = await direct()
  {
    await using _hub = callee
    await using _me = caller
  }
  expect(caller.state).toBe('closed')
  await expect(callee.listen(0)).rejects.toThrow('closed')
})
