import { EventEmitter } from 'node:events'
import { KiteError, method, offer } from 'kitemesh'
import * as v from 'valibot'
import { describe, expect, test, vi } from 'vitest'
import { z } from 'zod'
import { direct, failure, idle, kite, until } from './support/mesh.js'
import { startScript } from './support/process.js'

const offered = async (to) =>
  (await to.tell('kite.methods')).map(({ name }) => name).filter((name) => !/^kite\./.test(name))

describe('methods', () => {
  test('nested objects give dotted names, each bound to its own object', async () => {
    const fs = {
      root: '/srv',
      read(name) {
        return `${this.root}/${name}`
      },
    }
    const methods = { fs, _hidden() {}, _private: { inner() {} }, cache: new Map(), list: [() => {}], toString() {} }
    methods.self = methods
    const { to } = await direct({ methods })
    expect(await to.remote.fs.read('a')).toBe('/srv/a')
    expect(await offered(to)).toEqual(['fs.read'])
    for (const name of ['_hidden', 'constructor', '__proto__', 'toString', 'fs.read.call', 'fs.root', 'cache.clear'])
      expect(await failure(to.tell(name))).toMatchObject({ type: 'methodNotFound' })
  })

  test('a class instance gives the methods that offer names, inherited ones too, and never what its fields hold', async () => {
    class Base extends EventEmitter {
      inherited() {}
    }
    class Account extends Base {
      #balance = 3
      database = { drop() {} }
      field = () => {}
      get secret() {
        throw new Error('a getter was read')
      }
      balance() {
        return this.#balance
      }
    }
    const { to } = await direct({ methods: offer(new Account(), ['balance', 'inherited']) })
    expect(await offered(to)).toEqual(['balance', 'inherited'])
    expect(await to.remote.balance()).toBe(3)
  })

  test('method() gives the context', async () => {
    const look = method((ctx, x) => ({
      x,
      method: ctx.method,
      id: ctx.kite.id,
      left: ctx.deadline - Date.now(),
      meta: ctx.meta,
    }))
    const { to } = await direct({ methods: { look } })
    const seen = await to.tell('look', 1, { timeout: 60_000, meta: { trace: 'abc' } })
    expect(seen).toMatchObject({ x: 1, method: 'look', id: to.id, meta: { trace: 'abc' } })
    expect(seen.left).toBeGreaterThan(50_000)
    expect(seen.left).toBeLessThanOrEqual(60_001)
  })
})

describe('api', () => {
  const api = {
    add: (a, b, done, ctx) => done(null, `${a + b} from ${ctx.method}`),
    later: { func: (done) => setImmediate(done, null, 'later') },
    refuse: (done) => done(Object.assign(new Error('no'), { code: 'NO' })),
    throws: () => JSON.parse('{'),
    rejects: () => Promise.reject(new KiteError('rejected')),
    mistaken: (x) => x * x,
  }

  test('answers with done, and fails on an error, a throw or a rejection', async () => {
    const { to } = await direct({ api })
    expect(await to.remote.add(1, 2)).toBe('3 from add')
    expect(await to.remote.later()).toBe('later')
    expect(await failure(to.remote.refuse())).toMatchObject({ message: 'no', code: 'NO' })
    expect(await failure(to.remote.throws())).toMatchObject({ type: 'genericError', mayHaveRun: true })
    expect(await failure(to.remote.rejects())).toMatchObject({ message: 'rejected' })
  })

  test('a handler that returns its result gets a timeout that points to methods', async () => {
    const { to, callee } = await direct({ api })
    const error = await failure(to.tell('mistaken', 3, { timeout: 500 }))
    expect(error.type).toBe('timeout')
    expect(error.message).toContain('belongs in `methods`')
    to.send('mistaken', 3)
    await to.tell('kite.ping')
    await idle(callee)
  })
})

describe('middleware', () => {
  test('wraps calls in order, and may change arguments and results', async () => {
    const { to, callee } = await direct({ methods: { same: (text) => text } })
    callee.use(async (_, next) => `(${await next()})`)
    callee.use((ctx, next) => {
      ctx.args = [`${ctx.args[0]}!`]
      return next()
    })
    expect(await to.remote.same('a')).toBe('(a!)')
  })

  test('that throws before next() keeps the handler from running', async () => {
    const handler = vi.fn()
    const { to, callee } = await direct({ methods: { handler } })
    callee.use(() => Promise.reject(new KiteError('stop')))
    expect(await failure(to.remote.handler())).toMatchObject({ message: 'stop', mayHaveRun: false })
    expect(handler).not.toHaveBeenCalled()
  })
})

describe('schemas', () => {
  test.each([
    ['zod', z.object({ size: z.number() })],
    ['valibot', v.object({ size: v.number() })],
    ['an async one', z.object({ size: z.number() }).refine(async () => true)],
  ])('%s is enforced, and the error names the parameter', async (_, schema) => {
    const handler = vi.fn((_ctx, _name, box) => box.size)
    const { to } = await direct({
      methods: { fit: method({ params: [{ name: 'name' }, { name: 'box', schema }] }, handler) },
    })
    const error = await failure(to.remote.fit('a', { size: 'big' }))
    expect(error).toMatchObject({ type: 'argumentError', mayHaveRun: false })
    expect(error.message).toContain('"box.size"')
    expect((await failure(to.remote.fit('a'))).message).toContain('"box"')
    expect(handler).not.toHaveBeenCalled()
    expect(await to.remote.fit('a', { size: 2 })).toBe(2)
  })

  test("the handler gets the schema's output", async () => {
    const page = method({ params: [{ name: 'size', schema: z.number().default(10) }] }, (_, size) => size)
    expect(await (await direct({ methods: { page } })).to.remote.page()).toBe(10)
  })
})

describe('built-in methods', () => {
  test('kite.ping and kite.echo', async () => {
    const { to } = await direct()
    expect(await to.tell('kite.ping')).toBe('pong')
    expect(await to.remote.kite.echo({ a: [1] })).toEqual({ a: [1] })
  })

  test('kite.heartbeat beats at once and at each interval, until a new request replaces it', async () => {
    const { to } = await direct()
    const [first, second] = [vi.fn(), vi.fn()]
    await to.tell('kite.heartbeat', [0.05, first])
    expect(first).toHaveBeenCalled()
    await until(() => expect(first.mock.calls.length).toBeGreaterThan(2))
    await to.tell('kite.heartbeat', [0.05, second])
    first.mockClear()
    await until(() => expect(second.mock.calls.length).toBeGreaterThan(2))
    expect(first).not.toHaveBeenCalled()
    expect(await failure(to.tell('kite.heartbeat', [0, first]))).toMatchObject({ type: 'argumentError' })
  })

  test('kite.methods describes what was declared, and reads the rest from the function', async () => {
    const params = [
      { name: 'text', schema: z.string(), description: 'What to find' },
      { name: 'options', schema: z.object({ limit: z.number() }) },
      { name: 'since', schema: z.date() },
    ]
    const methods = {
      search: method({ description: 'Finds things', params, returns: 'The hits' }, () => []),
      upload(path /* a, b */, { mode = 'a,b', retries }, onProgress, ...rest) {
        onProgress(path, mode, retries, rest)
      },
    }
    const { to } = await direct({ methods, api: { old: (x, done) => done(null, x) } })
    const all = await to.tell('kite.methods')
    expect(JSON.parse(JSON.stringify(all))).toStrictEqual(all)
    const { search, upload, old } = Object.fromEntries(all.map((each) => [each.name, each]))
    expect(search).toMatchObject({ description: 'Finds things', returns: 'The hits', keywords: ['limit'] })
    expect(search.params[0]).toMatchObject({ name: 'text', description: 'What to find', schema: { type: 'string' } })
    expect(upload.params.map(({ name }) => name)).toEqual(['path', 'options', 'onProgress', 'rest'])
    expect(upload).toMatchObject({ keywords: ['mode', 'retries'], callbacks: ['onProgress'] })
    expect(old.params).toEqual([{ name: 'x' }])
  })

  test('those that reach into the host are opt-in', async () => {
    const { to } = await direct({ hostMethods: ['kite.systemInfo'] })
    expect(await to.tell('kite.systemInfo')).toMatchObject({ state: 'RUNNING', platform: process.platform })
    for (const name of ['kite.log', 'kite.print', 'kite.prompt', 'kite.getPass']) expect(to.canCall(name)).toBe(false)
    expect((await direct()).to.canCall('kite.systemInfo')).toBe(false)
  })

  test('kite.log, kite.print, kite.prompt and kite.getPass use the terminal of the callee', async () => {
    const callee = startScript(`
      import { KiteServer } from 'kitemesh'
      console.log(await new KiteServer({ hostMethods: true, logger: console }).listen(0))`)
    const to = kite({ url: await callee.printed(/ws:\S+/), name: 'asker' })
    await to.tell('kite.log', 'noted')
    expect(await to.tell('kite.print', 'printed\n')).toBe(8)
    await callee.printed(/asker: noted \[kite=".+" method="kite.log"\]\nprinted\n/)
    for (const name of ['kite.prompt', 'kite.getPass']) {
      const answer = to.tell(name, `${name}? `)
      await callee.printed(new RegExp(`${name}\\? `))
      callee.child.stdin.write('two words\n')
      expect(await answer).toBe('two words')
    }
    expect(callee.stdout).not.toContain('two words')
  })
})
