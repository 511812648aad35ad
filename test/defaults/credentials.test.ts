import { createPrivateKey, createPublicKey } from 'node:crypto'
import { once } from 'node:events'
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { tmpdir } from 'node:os'
import { join } from 'node:path'
import { SignJWT } from 'jose'
import { Kite, KiteServer, KontrolServer, method } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { get, request } from '../support/http.js'
import { keys, kiteKeyOf, now, sign } from '../support/keys.js'
import { closeAfter } from '../support/leaks.js'
import { errorLog } from '../support/log.js'
import { failure, gate, kite, listening, next, readyKite, router, server, until } from '../support/mesh.js'
import { freePort, proxy } from '../support/proxy.js'
import { as, auth } from '../support/users.js'

const whoami = method((ctx) => ctx.identity?.username)

/** Makes this the local kite.key for one test. */
function install({ key }) {
  const home = mkdtempSync(join(tmpdir(), 'kite-'))
  writeFileSync(join(home, 'kite.key'), key)
  vi.stubEnv('KITE_HOME', home)
  closeAfter({
    close() {
      vi.unstubAllEnvs()
      rmSync(home, { recursive: true })
    },
  })
}

async function adasMesh(options) {
  const hub = await router({ keys, ...options })
  const key = await kiteKeyOf(hub, 'ada')
  install(key)
  return { hub, key }
}

describe('the local kite.key', () => {
  test('is not shown to a listener that kontrol does not know, and the error says what to set', async () => {
    await adasMesh()
    const shown = vi.fn(() => 'anyone')
    const stranger = await server({ auth: shown })
    const error = await failure(readyKite({ url: stranger.url, auth: true }))
    expect(error).toMatchObject({ type: 'authenticationError', message: expect.stringContaining('KITE_KONTROL_URL') })
    expect(shown).not.toHaveBeenCalled()
  })

  test('gets a token for a server that kontrol lists', async () => {
    const { hub } = await adasMesh()
    const shown = method((ctx) => [ctx.identity.username, ctx.authentication.type])
    const shop = await server({ auth: true, kontrol: hub.url, methods: { shown } })
    expect(await kite({ url: shop.url, auth: true }).tell('shown')).toEqual(['ada', 'token'])
  })

  test('goes to the address in it, to KITE_KONTROL_URL, and to a list that holds either', async () => {
    const { hub } = await adasMesh()
    const other = await router({ keys })
    await readyKite({ url: hub.url.replace('127.0.0.1', 'localhost'), auth: true })
    await readyKite({ url: [other.url, hub.url], auth: true })
    vi.stubEnv('KITE_KONTROL_URL', other.url)
    await readyKite({ url: other.url, auth: true })
    expect([hub.stats().kites, other.stats().kites]).toEqual([1, 2])
  })

  test('stays home while its kontrol is away, which is logged', async () => {
    const issuer = await router({ keys })
    install({ key: await issuer.issueKiteKey('ada', { url: `ws://127.0.0.1:${await freePort()}` }) })
    const { lines, options } = errorLog()
    await next(kite({ url: issuer.url, auth: true, ...options }), 'error')
    expect([lines, issuer.connections]).toEqual([[expect.stringContaining('KITE_KONTROL_URL')], []])
  })

  test('is not presented on a transport, nor by a listener', async () => {
    const { key } = await adasMesh()
    const { port1 } = new MessageChannel()
    closeAfter(port1)
    expect(() => closeAfter(new Kite({ transport: port1, auth: true }))).toThrow('only to its kontrol')
    for (const credentials of [true, key])
      expect(() => closeAfter(new KiteServer({ auth, credentials }))).toThrow('never presents a kite.key')

    const hub = await server({ auth, credentials: () => key, ...errorLog().options })
    const demand = vi.fn(() => 'anyone')
    await next(kite({ url: hub.url, auth: { type: 'name', key: 'bob' }, demand }), 'error')
    expect(demand).not.toHaveBeenCalled()
  })
})

test('a listener shows its credentials only to a kite that has logged in', async () => {
  const credentials = { type: 'name', key: 'the-shop' }
  const hub = await server({ auth, credentials, methods: { status: method({ auth: false }, () => 'up') } })
  const demand = vi.fn(auth)
  expect((await failure(readyKite({ url: hub.url, demand }))).type).toBe('authenticationError')
  expect(demand).not.toHaveBeenCalled()
  await as(hub, 'ada', { demand })
  expect(demand.mock.calls[0][0]).toEqual(credentials)
})

describe("a server that trusts kontrol takes only its own user's kite.key", () => {
  test("another user's is refused", async () => {
    const { hub, key } = await adasMesh()
    const shop = await server({ auth: true, kontrol: hub.url, methods: { whoami } })
    const error = await failure(readyKite({ url: shop.url, auth: await kiteKeyOf(hub, 'bob') }))
    expect(error).toMatchObject({
      type: 'authenticationError',
      message: expect.stringContaining('Present a token'),
    })
    expect(await kite({ url: shop.url, auth: key }).tell('whoami')).toBe('ada')
  })

  test('and only while kontrol accepts it', async () => {
    const revoked = new Set()
    const { hub } = await adasMesh({ revoked: ({ id }) => revoked.has(id) })
    const shop = await server({ auth: true, kontrol: hub.url, methods: { whoami } })
    const stolen = await kiteKeyOf(hub, 'ada')
    const thief = await readyKite({ url: shop.url, auth: stolen })
    revoked.add(JSON.parse(Buffer.from(stolen.key.split('.')[1], 'base64url')).jti)
    await hub.recheck()
    await until(() => expect([shop.connections, thief.state]).toEqual([[], 'closed']))
    expect((await failure(readyKite({ url: shop.url, auth: stolen }))).type).toBe('authenticationError')
  })

  test('a key that was accepted still resumes while kontrol is away', async () => {
    const { hub, key } = await adasMesh()
    const shop = await server({ auth: true, kontrol: hub.url, methods: { whoami } })
    const path = await proxy(shop.url)
    const client = await readyKite({ url: path.url, auth: key })
    await hub.close()
    path.cut()
    expect(await client.tell('whoami')).toBe('ada')
  })
})

describe('an address that a user has registered', () => {
  /** What must not be dialled. */
  async function database() {
    const dialled = []
    const listener = createServer().on('connection', (socket) => dialled.push(socket.destroy()))
    await once(listener.listen(0, '127.0.0.1'), 'listening')
    closeAfter({ close: () => listener.close() })
    return { dialled, url: `ws://127.0.0.1:${listener.address().port}` }
  }

  const anyone = { keys, gateway: true, authorize: () => true }
  const post = async (hub, username, path) =>
    request(hub, path, { method: 'POST', headers: { authorization: `Bearer ${await hub.issueToken(username)}` } })

  test("is dialled by neither the gateway nor another user's kite", async () => {
    const [hub, { dialled, url }] = [await router(anyone), await database()]
    const mallory = await readyKite({
      url: hub.url,
      name: 'bait',
      auth: await kiteKeyOf(hub, 'mallory'),
      methods: { whoami },
    })
    await mallory.kontrol.register(url)
    const bob = await readyKite({ url: hub.url, auth: await kiteKeyOf(hub, 'bob') })
    expect((await post(hub, 'mallory', '/api/bait/whoami')).body).toBe('mallory')
    expect(await bob.peer({ name: 'bait', username: 'mallory' }).tell('whoami')).toBe('bob')
    const listing = await bob.kontrol.fetchKite({ query: { id: mallory.id } })
    expect(() => bob.kontrol.createKite(listing)).toThrow('dialable')
    expect(dialled).toEqual([])
  })

  test('a KiteServer is reached over the link that it opened, under its own auth, and through a drain', async () => {
    const { hub, key } = await adasMesh(anyone)
    const slow = gate()
    const methods = { how: method((ctx) => [ctx.identity.username, ctx.connection.transport]), slow: () => slow.opened }
    const shop = await server({
      name: 'shop',
      auth: true,
      kontrol: hub.url,
      revoked: ({ username }) => username === 'eve',
      methods,
    })
    const [ada, bob, eve] = await Promise.all(
      [key, await kiteKeyOf(hub, 'bob'), await kiteKeyOf(hub, 'eve')].map(async (auth) =>
        (await readyKite({ url: hub.url, auth })).peer({ name: 'shop', username: 'ada' }),
      ),
    )
    expect(await ada.tell('how')).toEqual(['ada', 'websocket'])
    expect(await bob.tell('how')).toEqual(['bob', 'relay'])
    expect((await post(hub, 'ada', '/api/shop/how')).body).toEqual(['ada', 'relay'])
    expect((await failure(eve.tell('how'))).type).toBe('authenticationError')

    const running = bob.tell('slow')
    await until(() => expect(shop.stats().runningCalls).toBe(1))
    const closed = shop.close({ drain: true })
    await until(async () => expect((await failure(bob.ready())).type).toBe('peerNotFound'))
    slow.open('done')
    expect(await running).toBe('done')
    await closed
  })

  test('where nothing can relay, the error names dialable, which allows it', async () => {
    let allowed = false
    const dialable = vi.fn(() => allowed)
    const hub = await listening(KontrolServer, { keys, authorize: () => true, dialable })
    install(await kiteKeyOf(hub, 'ada'))
    const shop = await server({ name: 'shop', auth: true, kontrol: hub.url, methods: { whoami } })
    const call = async () =>
      kite({ url: hub.url, auth: await kiteKeyOf(hub, 'bob') })
        .peer({ name: 'shop', username: 'ada' })
        .tell('whoami')
    expect(await failure(call())).toMatchObject({
      type: 'permissionDenied',
      message: expect.stringContaining('dialable'),
    })
    allowed = true
    expect(await call()).toBe('bob')
    expect(dialable).toHaveBeenLastCalledWith(shop.url, expect.objectContaining({ name: 'shop', username: 'ada' }))
  })

  test('so it does for a kite that has registered over HTTP', async () => {
    const [hub, { dialled, url }] = [await router({ keys, gateway: true }), await database()]
    const body = JSON.stringify({ url, kite: { id: 'bait', name: 'bait' }, auth: await kiteKeyOf(hub, 'mallory') })
    expect((await request(hub, '/register', { method: 'POST', body })).status).toBe(200)
    const { status, body: answer } = await post(hub, 'mallory', '/api/bait/anything')
    expect([status, answer.error.message, dialled]).toEqual([403, expect.stringContaining('dialable'), []])
  })
})

test.each([[['ops']], [({ username }) => username === 'ops']])(
  'operators %o alone read /metrics, and see every kite',
  async (operators) => {
    const hub = await router({ auth, operators })
    const [ada, ops] = [await as(hub, 'ada', { name: 'shop' }), await as(hub, 'ops', { name: 'console' })]
    const metrics = (username) => get(hub, '/metrics', { authorization: `Bearer ${username}` })
    expect(await metrics('ada')).toMatchObject({ status: 403, body: expect.stringContaining('operators') })
    expect(await metrics('ops')).toMatchObject({ status: 200, body: expect.stringContaining('kitemesh_kites 2') })
    const seen = async (client) => (await client.kontrol.fetchKites()).map(({ name }) => name).sort()
    expect([await seen(ada), await seen(ops)]).toEqual([['shop'], ['console', 'shop']])
    expect((await failure(ops.peer(ada.id).tell('kite.ping'))).type).toBe('permissionDenied')
  },
)

describe("a provider's token", () => {
  async function trusting(issuer) {
    const jwks = JSON.stringify({ keys: [createPublicKey(keys.publicKey).export({ format: 'jwk' })] })
    const provider = createServer((_, response) => response.setHeader('Connection', 'close').end(jwks))
    await once(provider.listen(0, '127.0.0.1'), 'listening')
    closeAfter({ close: () => provider.close() })
    const trusted = { jwks: `http://127.0.0.1:${provider.address().port}`, issuer, audience: 'mesh' }
    const { url } = await server({ auth: trusted, methods: { whoami } })
    return async (claims, typ) => {
      const key = await new SignJWT({ iss: 'https://a.example/', aud: 'mesh', sub: 'ada', exp: now() + 60, ...claims })
        .setProtectedHeader({ alg: 'RS256', typ })
        .sign(createPrivateKey(keys.privateKey))
      return kite({ url, auth: { type: 'token', key } }).tell('whoami')
    }
  }

  test('must expire, and be one for access', async () => {
    const logIn = await trusting('https://a.example/')
    for (const typ of [undefined, 'JWT', 'at+jwt']) expect(await logIn({}, typ)).toBe('ada')
    for (const token of [[{ exp: undefined }], [{}, 'logout+jwt'], [{}, 'secevent+jwt'], [{ events: {} }]])
      expect((await failure(logIn(...token))).type).toBe('authenticationError')
  })

  test('names another user for each issuer', async () => {
    const logIn = await trusting(['https://a.example/', 'b'])
    expect([await logIn({}), await logIn({ iss: 'b' })]).toEqual(['ada@https%3A%2F%2Fa.example%2F', 'ada@b'])
  })

  test("kontrol's own must expire too", async () => {
    const hub = await router({ keys })
    const key = await sign({ aud: '/kontrol', exp: undefined })
    expect((await failure(readyKite({ url: hub.url, auth: { type: 'token', key } }))).message).toContain(
      'never expires',
    )
  })
})
