import { Kite, KiteApi, KiteError, KiteServer, Kontrol, method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { keys, kiteKeyOf, now, sign } from './support/keys.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, next, readyKite, router, server, until } from './support/mesh.js'
import { oldKite, oldKontrol, oldServer } from './support/old.js'
import { freePort, proxy } from './support/proxy.js'

const api = {
  square: (x, done) => done(null, x * x),
  fail: (done) => done({ message: 'boom', code: 'E1' }),
  nothing: (done) => done(),
  count(to, tick, done) {
    for (let n = 1; n <= to; n++) tick(n)
    done(null, { again: (reply) => reply('again') })
  },
}

async function callsOldApi(to) {
  const tick = vi.fn()
  expect([await to.remote.square(4), await to.remote.nothing()]).toEqual([16, undefined])
  expect(await failure(to.remote.fail())).toMatchObject({
    name: 'KiteError',
    message: 'boom',
    code: 'E1',
    isLocal: false,
  })
  const { again } = await to.remote.count(2, tick)
  expect(tick.mock.calls).toEqual([[1], [2]])
  return { again }
}

describe.each(['WebSocket', 'SockJS'])('over %s', (transport) => {
  test('a kite.js client calls our server, on the same port as a native one', async () => {
    const who = method((ctx) => ctx.kite.name)
    const hub = await server({ api, methods: { who, big: (text) => text.length, map: () => new Map() } })
    const [client, tick] = [oldKite(hub.url, transport, { name: 'elder' }), vi.fn()]
    expect([await client.tell('square', 4), await client.tell('who'), await kite(hub.url).remote.square(5)]).toEqual([
      16,
      'elder',
      25,
    ])
    await client.tell('count', [2, tick])
    expect(tick.mock.calls).toEqual([[1], [2]])
    expect(await client.tell('big', 'x'.repeat(3_000_000))).toBe(3_000_000)
    expect(await failure(client.tell('fail'))).toMatchObject({ message: 'boom', code: 'E1', type: 'genericError' })
    expect(await failure(client.tell('missing'))).toMatchObject({ type: 'methodNotFound' })
    expect((await failure(client.tell('map'))).message).toContain('Cannot send result: it is a Map')
    await client.tell('kite.heartbeat', [0.05, tick])
    await until(() => expect(tick.mock.calls.length).toBeGreaterThan(4))
  })

  test('our server calls into a kite.js client that has said nothing', async () => {
    const hub = await server()
    const client = oldKite(hub.url, transport, { api })
    const connection = await next(hub, 'connection')
    const { again } = await callsOldApi(connection.kite)
    expect(await new Promise((resolve) => again(resolve))).toBe('again')
    client.disconnect()
    await next(hub, 'disconnect')
  })

  test('our client calls a kite.js server, which calls back', async () => {
    const elder = await oldServer(transport, { api })
    const called = new Promise((resolve) =>
      elder.server.on('connection', (connection) => resolve(connection.kite.tell('whoami'))),
    )
    const me = kite({ url: elder.url, methods: { whoami: () => 'me' } })
    await callsOldApi(me)
    expect([await called, me.connections[0].transport]).toEqual(['me', transport.toLowerCase()])
  })

  test("kite.js's Kontrol registers, queries, watches and gets tokens from ours", async () => {
    const hub = await router({ keys })
    const auth = await kiteKeyOf(hub, 'ada')
    const kontrol = oldKontrol(hub.url, transport, { auth, name: 'elder' })
    const events = []
    const { changes, watcherID } = await kontrol.watchKites({ query: { name: 'math' } })
    for (const event of ['register', 'deregister'])
      changes.on(event, (found) => events.push(`${event} ${found.options.name}`))
    const math = await server({
      name: 'math',
      api,
      auth: { publicKey: keys.publicKey },
      kontrol: { url: hub.url, auth },
    })
    // The kites that it makes set a timer for their tokens, which nothing clears.
    const made = vi.spyOn(kontrol, 'createKite')
    const found = await kontrol.fetchKite({ query: { username: 'ada', name: 'math' } })
    found.connect()
    expect(await new Promise((resolve) => found.tell('square', 3, (error, result) => resolve(error ?? result)))).toBe(9)
    const renewed = next(found, 'tokenSet')
    found.emit('tokenExpired')
    expect(await renewed).toMatch(/^ey/)
    found.disconnect()
    await math.close()
    await until(() => expect(events).toEqual(['register math', 'deregister math']))
    await kontrol.cancelWatcher(watcherID)
    await kontrol.register('ws://127.0.0.1:1')
    expect(await kite({ url: hub.url, auth }).kontrol.fetchKite({ query: { name: 'elder' } })).toMatchObject({
      username: 'ada',
      url: 'ws://127.0.0.1:1',
    })
    for (const { value } of made.mock.results) value.disconnect()
  })
})

test('what the dialect cannot carry fails that call, and replies leave nothing behind', async () => {
  const me = kite((await oldServer('WebSocket', { api })).url)
  for (const [value, what] of [
    [new ReadableStream(), 'a stream'],
    [2n ** 53n + 1n, 'a bigint'],
    [Buffer.alloc(1), 'a Uint8Array'],
    [Number.NaN, 'NaN'],
  ])
    expect(await failure(me.remote.kite.echo({ value }))).toMatchObject({
      type: 'sendError',
      mayHaveRun: false,
      message: expect.stringContaining(`args[0].value: it is ${what}`),
    })
  expect(await me.remote.kite.echo(new Date(0))).toBe('1970-01-01T00:00:00.000Z')
  await failure(me.tell('unanswered', [], { timeout: 20 }))
  expect(me.stats()).toMatchObject({ callbacks: 0, pendingCalls: 0 })
})

test('each request of a kite.js client is authenticated, and a stranger is no connection', async () => {
  const handler = vi.fn(() => 'ran')
  const hub = await server({ username: 'ada', auth: { publicKey: keys.publicKey }, methods: { handler } })
  const client = oldKite(hub.url, 'WebSocket')
  const tell = (key) => {
    client.options.auth = key && { type: 'token', key }
    return client.tell('handler').catch((error) => error.message)
  }
  expect([await client.tell('kite.ping'), await tell(), hub.connections]).toEqual([
    'pong',
    'No authentication information is provided',
    [],
  ])
  const tokens = await Promise.all(
    [{}, { exp: now() - 60 }, { sub: 'bob' }].map((claims) => sign({ aud: '/ada', ...claims })),
  )
  expect(await Promise.all([...tokens, undefined].map(tell))).toEqual([
    'ran',
    'token: token is expired',
    expect.stringContaining('another user'),
    expect.stringContaining('No authentication'),
  ])
  expect([handler.mock.calls.length, hub.connections[0].identity.username]).toEqual([1, 'ada'])
})

test('a silent kite.js client is dropped, and a quiet one is not', async () => {
  const hub = await server({ heartbeat: 100 })
  const wire = await proxy(hub.url)
  await oldKite(hub.url, 'WebSocket', { name: 'quiet' }).tell('kite.ping')
  await oldKite(wire.url, 'WebSocket', { name: 'silent' }).tell('kite.ping')
  wire.silence()
  expect((await next(hub, 'disconnect')).info.name).toBe('silent')
  expect(hub.connections.map(({ info }) => info.name)).toEqual(['quiet'])
  expect(hub.stats().limitRefusals).toEqual({ heartbeat: 1 })
  wire.cut()
})

describe('a program written for kite.js', () => {
  test.each(['WebSocket', 'SockJS'])('serves and dials with transportClass %s', async (name) => {
    const port = await freePort()
    const options = { name: 'math', auth: false, prefix: '/math', logLevel: Kite.DebugLevel.CRITICAL }
    const math = closeAfter(
      new KiteServer({ ...options, api: { old: { func: (done) => done() } }, serverClass: KiteServer.transport[name] }),
    )
    math.listen(port)
    const connected = new Promise((resolve) => math.server.on('connection', resolve))
    math.setApi(new KiteApi(math, { auth: false, methods: api }))
    const client = kite({
      ...options,
      url: `http://127.0.0.1:${port}`,
      transportClass: Kite.transport[name],
      autoConnect: false,
    })
    const states = [client.readyState]
    client.connect()
    states.push(client.readyState)
    await new Promise((resolve) => client.ready(resolve))
    const connection = await connected
    expect([await client.ping(), await client.tell('square', 4), client.canCall('old')]).toEqual(['pong', 16, false])
    expect([connection.getId(), connection.transport]).toEqual([connection.id, name.toLowerCase()])
    client.setApi(new KiteApi(client, { methods: { hello: (done) => done(null, 'hi') } }))
    expect(await connection.kite.tell('hello')).toBe('hi')
    client.logger.debug('quiet')
    client.disconnect(true)
    await next(client, 'open')
    states.push(client.readyState)
    client.disconnect()
    expect([...states, client.readyState, client.options.name]).toEqual([0, 5, 1, 3, 'math'])
  })

  test.each(['ws', 'sockjs-client'])('may bring its own class, from %s', async (name) => {
    const { default: transportClass } = await import(name)
    const url = (await server()).url.replace('ws', 'http')
    expect(
      await kite({
        url,
        transportClass,
        transportOptions: name === 'ws' ? undefined : { transports: 'xhr-polling' },
      }).ping(),
    ).toBe('pong')
  })

  test('is told when its token runs out, and sets a new one', async () => {
    const tokens = await Promise.all([2, 600].map((left) => sign({ aud: '/ada', exp: now() + left })))
    const hub = await server({ username: 'ada', auth: { publicKey: keys.publicKey } })
    const client = await readyKite({ url: hub.url, auth: { type: 'token', key: tokens[0] } })
    client.on('tokenExpired', () => client.setToken(tokens[1]))
    expect([await next(client, 'tokenSet'), client.getToken()]).toEqual([tokens[1], tokens[1]])
    await until(() => expect(hub.connections[0].identity.expiresAt).toBeGreaterThan(Date.now() + 500_000))
  })

  test('hears backOffFailed', async () => {
    const client = kite({
      url: `127.0.0.1:${await freePort()}`,
      backoff: { initialDelayMs: 1, maxReconnectAttempts: 2 },
    })
    await next(client, 'backOffFailed')
    expect(client.readyState).toBe(3)
  })

  test('gets kites from Kontrol that it connects and calls', async () => {
    const { url } = await router()
    await server({ name: 'math', api, kontrol: url })
    const kontrol = closeAfter(new Kontrol({ url }))
    await new Promise((resolve) => kontrol.on('open', resolve))
    const found = await kontrol.fetchKite({ query: { name: 'math' } })
    const made = closeAfter(kontrol.createKite({ kite: { id: found.id, name: found.name }, url: found.url }))
    for (const each of [found, made]) {
      each.connect()
      expect(await new Promise((resolve) => each.tell('square', 3, (_, result) => resolve(result)))).toBe(9)
    }
    await found.disconnect()
  })
})

test.each(['ws', 'tcp'])('a kite may dial over %s as soon as listen has been called', async (scheme) => {
  const url = `${scheme}://127.0.0.1:${await freePort()}`
  const pong = new Promise((resolve) =>
    setImmediate(() => {
      closeAfter(new KiteServer()).listen(url)
      resolve(kite({ url, autoReconnect: false }).tell('kite.ping'))
    }),
  )
  expect(await pong).toBe('pong')
})

test('credentials with no type are a token, and codeIs and codeIsnt test a code', async () => {
  const { url } = await server({
    auth: ({ type, key }) => ({ username: type + key }),
    methods: { fail: () => Promise.reject(new KiteError('no', { code: 7 })) },
  })
  const me = kite({ url, auth: { key: 'x' } })
  const error = await failure(me.tell('fail'))
  expect([me.getKiteInfo().username, KiteError.codeIs(7)(error), KiteError.codeIsnt(7)(error)]).toEqual([
    'tokenx',
    true,
    false,
  ])
})

test("createKite takes kite.js's part of a description, with a token for a kite that is not listed", async () => {
  const hub = await router({ keys })
  const math = await server({ name: 'math', auth: { publicKey: keys.publicKey }, methods: { square: (x) => x * x } })
  const kontrol = closeAfter(new Kontrol({ url: hub.url, auth: await kiteKeyOf(hub, 'ada') }))
  const token = await hub.issueToken('ada', { audience: math.getKiteInfo() })
  const made = closeAfter(kontrol.createKite({ kite: { name: 'math', version: '1.0.0' }, token, url: math.url }))
  await made.connect()
  expect(await made.tell('square', 6)).toBe(36)
})
