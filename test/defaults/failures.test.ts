import { readFile } from 'node:fs/promises'
import { inspect } from 'node:util'
import { Kite, KiteError, KiteServer, KontrolServer, method, offer, Router } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { memoryPair } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { get, request } from '../support/http.js'
import { keys, kiteKeyOf } from '../support/keys.js'
import { closeAfter } from '../support/leaks.js'
import { errorLog } from '../support/log.js'
import { collect, direct, failure, kite, next, PATHS, readyKite, router, server, until } from '../support/mesh.js'
import { as, auth } from '../support/users.js'

const databaseError = () =>
  Object.assign(new Error('SELECT secret FROM users', { cause: { config: { password: 'hunter2' } } }), {
    code: '42P01',
  })

const fail = () => {
  throw databaseError()
}

const everything = (value) => inspect(value, { depth: Infinity, showHidden: true })

describe.each(PATHS)('what a caller learns of a failure, %s', (_, connect) => {
  const methods = {
    thrown: fail,
    file: () => readFile('/no/such/secret'),
    async *stream() {
      yield 1
      fail()
    },
    getter: () => ({
      get field() {
        return fail()
      },
    }),
    rule: method({ auth: fail }, () => {}),
    text: () => Promise.reject('a secret'),
  }

  test.each(Object.keys(methods))('"%s" gives an id, which the log has beside the cause', async (name) => {
    const { lines, options } = errorLog()
    const { to } = await connect({ methods, ...options })
    const error = await failure(collect(to.tell(name)))
    expect(error).toMatchObject({ type: 'genericError', message: 'Internal error', id: expect.any(String) })
    expect(everything({ ...error, cause: error.cause })).not.toMatch(/secret|hunter2|42P01/)
    expect(lines).toEqual([expect.stringMatching(new RegExp(`"${name}".*${error.id}.*secret`))])
    if (name === 'thrown') expect(lines[0]).toContain('failures.test.ts')
  })

  test("a callback's failure is as private", async () => {
    const { to } = await connect(
      { methods: { run: (task) => task().catch(({ message }) => message) } },
      errorLog().options,
    )
    expect(await to.tell('run', [fail])).toBe('Internal error')
  })

  test('a KiteError arrives without its cause, and so does a class in types', async () => {
    class Declined extends Error {}
    const types = {
      Declined: {
        is: (value) => value instanceof Declined,
        encode: ({ message }) => message,
        decode: (text) => new Declined(text),
      },
    }
    const cause = databaseError()
    const methods = {
      ours: () =>
        Promise.reject(new KiteError('No stock', { type: 'argumentError', code: 7, data: { left: 0 }, cause })),
      own: () => Promise.reject(new Declined('No credit', { cause })),
    }
    const { to } = await connect({ methods, types }, { types })
    const [ours, own] = [await failure(to.tell('ours')), await failure(to.tell('own'))]
    expect(ours).toMatchObject({ type: 'argumentError', message: 'No stock', code: 7, data: { left: 0 } })
    expect(own).toBeInstanceOf(Declined)
    expect([ours.cause, own.cause, own.message]).toEqual([undefined, undefined, 'No credit'])
  })

  test('an api handler shows what it gives to done, and not what it throws', async () => {
    const api = { given: (done) => done(new Error('No such file')), thrown: fail }
    const { to } = await connect({ api, ...errorLog().options })
    expect((await failure(to.tell('given'))).message).toBe('No such file')
    expect((await failure(to.tell('thrown'))).message).toBe('Internal error')
  })

  test.each([{ onError: (error) => error }, { exposeStacks: true }])('%o sends it all', async (options) => {
    const { to } = await connect({ methods, ...options })
    const whole = { message: 'SELECT secret FROM users', code: '42P01', cause: { config: { password: 'hunter2' } } }
    expect(await failure(to.tell('thrown'))).toMatchObject(whole)
  })

  test('an onError that returns nothing opens nothing', async () => {
    const { to } = await connect({ methods, onError() {}, ...errorLog().options })
    expect((await failure(to.tell('thrown'))).message).toBe('Internal error')
  })
})

test('the gateway gives the id of a failure, and no more', async () => {
  const { lines, options } = errorLog()
  const hub = await router({ gateway: true })
  await readyKite({ url: hub.url, name: 'shop', methods: { fail }, ...options })
  const { status, body } = await request(hub, '/api/shop/fail', { method: 'POST' })
  expect([status, body.error.message]).toEqual([500, 'Internal error'])
  expect(lines[0]).toContain(body.error.id)
})

describe('a hook that throws', () => {
  test.each(['auth', 'revoked', 'authorize'])('%s admits nobody, shows nothing, and is tried again', async (hook) => {
    const { lines, options } = errorLog()
    let broken = true
    const answer = { auth, revoked: () => false, authorize: () => true }[hook]
    const hub = await router({ auth, gateway: true, ...options, [hook]: (asked) => (broken ? fail() : answer(asked)) })
    const stranger = kite({ url: hub.url, name: 'shop', auth: { type: 'name', key: 'ada' } })
    const error = await next(stranger, 'error')
    expect(error).toMatchObject({ type: 'disconnect', message: expect.stringContaining('Try again later') })
    expect(everything(error)).not.toContain('secret')
    expect(lines[0]).toMatch(new RegExp(`^${hook} failed.*KiteError.*SELECT secret.*failures.test.ts`))
    if (hook !== 'authorize')
      for (const path of ['/api', '/metrics']) {
        const { status, body } = await get(hub, path, { authorization: 'Bearer ada' })
        expect([status, everything(body).includes('secret')]).toEqual([503, false])
      }
    expect(hub.connections).toEqual([])
    broken = false
    await stranger.ready()
  })

  test.each(['authenticationError', 'permissionDenied'])('auth refuses with a KiteError of type %s', async (type) => {
    const hub = await server({ auth: () => Promise.reject(new KiteError('Your plan has ended', { type })) })
    expect(await failure(as(hub, 'ada'))).toMatchObject({
      type,
      message: expect.stringContaining('Your plan has ended'),
    })
  })

  test("a listener's function for its own credentials shows nothing either", async () => {
    const hub = await server({ auth, credentials: fail, ...errorLog().options })
    const client = kite({ url: hub.url, auth: { type: 'name', key: 'ada' }, demand: auth })
    expect(everything(await next(client, 'error'))).not.toContain('secret')
  })
})

describe('what can be called', () => {
  class Pool {
    query() {}
  }

  class Store {
    #items = ['kite']
    count = method(function () {
      return this.#items.length
    })
    list(prefix) {
      return this.#items.map((item) => prefix + item)
    }
    protected wipe() {
      this.#items = []
    }
  }

  test('a bare instance is refused at any depth, and the error names offer', () => {
    expect(() => new KiteServer({ methods: new Pool() })).toThrow(/Pool.*offer\(/)
    expect(() => new Kite({ methods: { db: new Pool(), profile() {} } })).toThrow(/Pool at "db".*offer\(/)
    expect(() => new Kite({ api: { deep: { db: new Pool() } } })).toThrow(/"deep.db".*offer\(/)
    expect(() => kite({}).expose(new Pool())).toThrow(TypeError)
  })

  test('an instance with method() fields offers those alone', async () => {
    const { to } = await direct({ methods: { store: new Store(), seen: new Map(), _db: new Pool() } })
    expect(await to.tell('store.count')).toBe(1)
    for (const name of ['store.wipe', 'store.list', 'seen.clear', '_db.query'])
      expect(await failure(to.tell(name))).toMatchObject({
        type: 'methodNotFound',
        message: expect.stringContaining('offer()'),
      })
  })

  test('offer gives the methods that it names, bound to their instance and described', async () => {
    const { to } = await direct({ methods: { ...offer(new Store(), ['list', 'count']) } })
    expect([await to.tell('list', 'a '), await to.tell('count')]).toEqual([['a kite'], 1])
    expect((await failure(to.tell('wipe'))).type).toBe('methodNotFound')
    expect((await to.tell('kite.methods')).find(({ name }) => name === 'list').params).toEqual([{ name: 'prefix' }])
    expect(() => offer(new Store(), ['lsit'])).toThrow('"lsit", which is no method of this Store')
  })
})

test('no object of ours shows a secret', async () => {
  const credentials = { type: 'password', key: 'sesame-secret' }
  const seal = await generateKey()
  const hub = await router({ keys, credentials, tls: { key: 'tls-secret' } })
  const ada = await kiteKeyOf(hub, 'ada')
  const kontrol = { url: hub.url, auth: ada }
  const listener = await server({ name: 'shop', kontrol, credentials, tls: { key: 'tls-secret' } })
  const client = await readyKite({
    ...kontrol,
    headers: { cookie: 'cookie-secret' },
    seal: sealed({ key: seal, trust: 'any' }),
  })
  const listing = await client.kontrol.fetchKite({ query: { name: 'shop' } })
  const shown = everything([hub, listener, client, client.kontrol, listing, client.peer('x'), hub.connections])
  for (const secret of ['-secret', ada.key, seal.privateKey, listing.token, keys.privateKey.slice(40, 80)])
    expect(shown).not.toContain(secret)
  expect(JSON.stringify(listing)).not.toContain(listing.token)
})

test('a kite that has not logged in is not announced, and its public handler still has the connection', async () => {
  const heard = []
  const hello = method({ auth: false }, (ctx) => ctx.connection.kite.tell('name'))
  const hub = await server({ auth, methods: { hello } })
  hub.on('connection', ({ info }) => heard.push(info.name)).on('disconnect', ({ info }) => heard.push(info.name))
  const stranger = await readyKite({ url: hub.url, name: 'stranger', methods: { name: () => 'nobody' } })
  await as(hub, 'ada', { name: 'member' })
  expect(await stranger.tell('hello')).toBe('nobody')
  expect(hub.connections.map(({ info }) => info.name)).toEqual(['member'])
  await stranger.close()
  await until(() => expect(hub.stats().connections).toBe(1))
  expect(heard).toEqual(['member'])
})

describe('an option that can never work is refused at once', () => {
  test.each([
    [KiteServer, { maxConnections: Number.NaN }, 'maxConnections must be a number, 1 or more'],
    [KiteServer, { maxConnections: '100' }, 'maxConnections must be a number'],
    [KiteServer, { auth: '' }, 'auth must be a function'],
    [KiteServer, { olderKites: 'false' }, 'olderKites must be true or false'],
    [KiteServer, { authorize() {} }, 'It is an option of a Router'],
    [KiteServer, { demand: auth }, 'demands credentials with auth'],
    [KontrolServer, { cluster: 'nats://127.0.0.1:1' }, 'It is an option of a Router'],
    [Router, { authorize: true }, 'authorize must be a function'],
    [Router, { operators: 'ops' }, 'operators must be a list'],
    [Kite, { url: [] }, 'url must be text, or a list of one or more'],
    [Kite, { url: '' }, 'url must be text'],
    [Kite, { auth: 'a token' }, 'auth must be { type, key }'],
    [Kite, { onError: 'log' }, 'onError must be a function'],
    [Kite, { logLevel: Number.NaN }, 'logLevel must be'],
    [Kite, { upgrade: () => {} }, 'what webrtc() makes'],
    [Kite, { autoReconnect: { maxDelay: Number.NaN } }, 'autoReconnect.maxDelay must be a number'],
    [Kite, { autoReconnect: { retries: 3 } }, 'The options are minDelay, maxDelay, maxAttempts'],
  ])('%o %o', (Class, options, advice) => {
    expect(() => closeAfter(new Class(options))).toThrow(advice)
  })

  test('also in a method, a peer and a drain', () => {
    expect(() => method({ auth: 'admin' }, () => {})).toThrow('auth must be true or false, or a function')
    expect(() => method({ authorize: () => false }, () => {})).toThrow('Unknown option')
    expect(() => kite({}).peer('x', { shardBy: 'user' })).toThrow('shardBy must be a function')
    expect(() => kite({}).close({ drain: Number.NaN })).toThrow('drain must be')
  })

  test('auth: null opens nothing', async () => {
    await expect(server({ auth: null, host: '0.0.0.0' })).rejects.toThrow('no authentication')
  })
})

test("why a handler's own call found no link stays home", async () => {
  const upstream = await server({ auth: () => false })
  const service = kite({ url: `${upstream.url}/internal`, auth: { type: 'name', key: 'shop' }, ...errorLog().options })
  const { lines, options } = errorLog()
  const { to } = await direct({ methods: { order: () => service.tell('charge') }, ...options })
  expect(await failure(to.tell('order'))).toMatchObject({ type: 'genericError', message: 'Internal error' })
  expect(lines).toEqual([expect.stringContaining('/internal: The credentials were refused')])
})

test('accept refuses a page of another site, unless it is in origins', async () => {
  const open = (origins) => {
    const [near, far] = memoryPair()
    const request = new Request('https://app.example.com/', { headers: { origin: 'https://other.example.com' } })
    closeAfter(new KiteServer({ origins })).accept(far, request)
    return readyKite({ transport: near, ...errorLog().options })
  }
  expect(await failure(open([]))).toMatchObject({
    type: 'permissionDenied',
    message: expect.stringContaining('origins'),
  })
  await open(['https://other.example.com'])
})
