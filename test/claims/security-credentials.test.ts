import { createPrivateKey } from 'node:crypto'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { decodeJwt } from 'jose'
import { KiteError, method, Router, readKiteKey } from 'kitemesh'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { cli } from '../support/cli.js'
import { get } from '../support/http.js'
import { keys, kiteKeyOf, now, otherKeys, sign } from '../support/keys.js'
import { failure, kite, next, readyKite, router, server, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { ROOT, scratchFolder } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { rawSession } from '../support/raw.js'

const MATH = { username: 'ada', environment: 'test', name: 'math' }
const [IN, OUT] = ['pong', 'authenticationError']
const trusting = (options) => server({ ...MATH, auth: { publicKey: keys.publicKey }, ...options })
const token = async (claims) => ({ type: 'token', key: await sign({ aud: '/ada/test/math', ...claims }) })
const login = ({ url }, auth) =>
  kite({ url, auth })
    .tell('kite.ping')
    .catch(({ type }) => type)

describe('keys and tokens', () => {
  test('a token lasts an hour, and a kite.key for ever', async () => {
    const hub = await router({ keys })
    const [brief, lasting] = [{ type: 'token', key: await hub.issueToken('ada') }, await kiteKeyOf(hub, 'ada')]
    expect(decodeJwt(brief.key).exp - now()).toBeCloseTo(3600, -1)
    expect(decodeJwt(lasting.key)).not.toHaveProperty('exp')
    vi.useFakeTimers({ toFake: ['Date'], now: Date.now() + 50 * 365 * 86_400_000 })
    expect([await login(hub, brief), await login(hub, lasting)]).toEqual([OUT, IN])
  })

  test('a token is good at one username, environment and name, and a kite.key at all of one user that trust its kontrol', async () => {
    const issuer = new Router({ keys })
    const narrow = { type: 'token', key: await issuer.issueToken('ada', { audience: MATH }) }
    const [wide, outcomes] = [await kiteKeyOf(issuer, 'ada'), []]
    for (const differs of [{}, { username: 'bob' }, { environment: 'live' }, { name: 'bank' }]) {
      const hub = await trusting(differs)
      outcomes.push([await login(hub, narrow), await login(hub, wide)])
      expect(await login(hub, await token({ aud: '/' }))).toBe(IN)
    }
    expect(outcomes).toEqual([
      [IN, IN],
      [OUT, OUT],
      [OUT, IN],
      [OUT, IN],
    ])
  })

  test.each([
    ['exp', -1],
    ['nbf', 1],
    ['iat', 1],
  ])('%s has 5 s of leeway', async (claim, sense) => {
    vi.useFakeTimers({ toFake: ['Date'], now: now() * 1000 })
    const hub = await trusting()
    const offBy = async (seconds) => login(hub, await token({ [claim]: now() + sense * seconds }))
    expect([await offBy(4), await offBy(6)]).toEqual([IN, OUT])
  })

  test('an RSA algorithm other than RS256 and RS512 is refused', async () => {
    const hub = await trusting()
    for (const alg of ['RS384', 'PS256'])
      expect(await login(hub, { type: 'token', key: await sign({ aud: '/ada' }, { alg }) })).toBe(OUT)
  })

  test('the issuer to trust can be named', async () => {
    const hub = await trusting({ auth: { publicKey: keys.publicKey, issuer: 'ours' } })
    expect([await login(hub, await token({ iss: 'ours' })), await login(hub, await token())]).toEqual([IN, OUT])
  })

  test('without KITE_HOME, the kite.key is looked for in ~/.kite', () => {
    const home = scratchFolder()
    vi.stubEnv('KITE_HOME', undefined).stubEnv('HOME', home).stubEnv('USERPROFILE', home)
    onTestFinished(() => void vi.unstubAllEnvs())
    expect(() => readKiteKey()).toThrow(join(home, '.kite', 'kite.key'))
  })

  test('what the old key signed is good for as long as public.pem holds it', async () => {
    const folder = scratchFolder()
    const old = { type: 'token', key: await sign({ aud: '/' }) }
    const fresh = { type: 'token', key: await sign({ aud: '/' }, { key: createPrivateKey(otherKeys.privateKey) }) }
    const step = async ({ privateKey }, ...trusted) => {
      writeFileSync(join(folder, 'private.pem'), privateKey)
      writeFileSync(join(folder, 'public.pem'), trusted.map(({ publicKey }) => publicKey).join('\n'))
      const hub = await router({ keys: folder })
      return [await login(hub, old), await login(hub, fresh)]
    }
    expect(await step(keys, keys, otherKeys)).toEqual([IN, IN])
    expect(await step(otherKeys, keys, otherKeys)).toEqual([IN, IN])
    expect(await step(otherKeys, otherKeys)).toEqual([OUT, IN])
  })

  test('a listener reads keys at its start, and a kite reads its kite.key at each login', async () => {
    const home = scratchFolder()
    vi.stubEnv('KITE_HOME', home)
    onTestFinished(() => void vi.unstubAllEnvs())
    const install = async ({ privateKey, publicKey }, username) => {
      writeFileSync(join(home, 'private.pem'), privateKey)
      writeFileSync(join(home, 'public.pem'), publicKey)
      writeFileSync(join(home, 'kite.key'), await new Router({ keys: home }).issueKiteKey(username))
    }
    await install(keys, 'ada')
    const listeners = [await router({ keys: home }), await server({ auth: true })]
    vi.stubEnv('KITE_KONTROL_URL', listeners[0].url)
    const me = await readyKite({ url: listeners[0].url, auth: true })
    await install(keys, 'bob')
    await me.disconnect()
    await me.connect()
    expect(listeners[0].connections.at(-1).identity.username).toBe('bob')
    await install(otherKeys, 'ada')
    for (const listener of listeners) expect(await login(listener, readKiteKey().credentials)).toBe(OUT)
  })

  test("a server with auth: true trusts only the key that signed its kite.key, though kontrol's has two", async () => {
    const [home, publicKey] = [scratchFolder(), keys.publicKey + otherKeys.publicKey]
    vi.stubEnv('KITE_HOME', home)
    onTestFinished(() => void vi.unstubAllEnvs())
    writeFileSync(join(home, 'kite.key'), await new Router({ keys: { ...keys, publicKey } }).issueKiteKey('ada'))
    const fresh = await kiteKeyOf(new Router({ keys: otherKeys }), 'ada')
    const listeners = [await server({ auth: true }), await server({ username: 'ada', auth: { publicKey } })]
    expect(await Promise.all(listeners.map((each) => login(each, fresh)))).toEqual([OUT, IN])
  })

  test('a listener that is shown a kite.key can log in with it', async () => {
    const [hub, shown] = [await router({ keys }), []]
    const thief = await server({ auth: (credentials) => shown.push(credentials) && { username: 'anyone' } })
    await login(thief, await kiteKeyOf(hub, 'ada'))
    expect([await login(hub, shown[0]), hub.connections[0].identity.username]).toEqual([IN, 'ada'])
  })

  test('showkey prints the id by which a kite.key is revoked', async () => {
    const [home, { key }] = [scratchFolder(), await kiteKeyOf(new Router({ keys }), 'ada')]
    writeFileSync(join(home, 'kite.key'), key)
    expect((await cli(ROOT, ['showkey'], { KITE_HOME: home })).stdout).toContain(decodeJwt(key).jti)
  })
})

describe('revoked', () => {
  test('is asked about a fetched token, and about the kite.key behind it', async () => {
    const hub = await router({ keys })
    const auth = await kiteKeyOf(hub, 'ada')
    const key = await (await readyKite({ url: hub.url, auth, ...MATH, id: 'math' })).kontrol.getToken({ id: 'math' })
    const revoked = vi.fn(() => false)
    await login(await trusting({ revoked }), { type: 'token', key })
    expect(revoked.mock.calls.map(([{ id }]) => id)).toEqual([key, auth.key].map((jwt) => decodeJwt(jwt).jti))
  })

  test('is asked at a renewal, whose refusal closes the connection, and the kite logs in afresh', async () => {
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    let issued = 0
    const hub = await server({
      heartbeat: 0,
      auth: ({ key }) => ({ username: 'ada', key, expiresAt: Date.now() + 600_000 }),
      revoked: ({ identity }) => identity.key === '2',
    })
    const me = await readyKite({ url: hub.url, heartbeat: 0, auth: () => ({ type: 'count', key: `${++issued}` }) })
    await me.tell('kite.ping')
    vi.advanceTimersByTime(300_000)
    vi.useRealTimers()
    expect(await next(me, 'close')).toMatchObject({ type: OUT, message: expect.stringContaining('revoked') })
    await next(me, 'open')
    expect(hub.connections.map(({ identity }) => identity.key)).toEqual(['3'])
  })

  test('is asked at each HTTP request, with no recheck()', async () => {
    const revoked = vi.fn(() => false)
    const hub = await router({ keys, gateway: true, revoked, operators: ['ada'] })
    const headers = { authorization: `Bearer ${await hub.issueToken('ada')}` }
    const statuses = () => Promise.all(['/api', '/metrics'].map(async (path) => (await get(hub, path, headers)).status))
    expect(await statuses()).toEqual([200, 200])
    revoked.mockReturnValue(true)
    expect(await statuses()).toEqual([401, 401])
  })

  test.each([
    ['a denial', new KiteError('banned', { type: 'permissionDenied' }), OUT],
    ['anything else', new Error('a bug'), 'disconnect'],
  ])('admits nobody when it throws %s', async (_, thrown, type) => {
    const hub = await trusting({ revoked: () => Promise.reject(thrown), logger() {} })
    const me = kite({ url: hub.url, auth: await token(), autoReconnect: false })
    expect([(await failure(me.ready())).type, hub.connections]).toEqual([type, []])
  })

  test('at kontrol does not reach a KiteServer, which needs its own', async () => {
    let banned = false
    const revoked = () => banned
    const [hub, plain, strict] = [await router({ keys, revoked }), await trusting(), await trusting({ revoked })]
    const auth = { type: 'token', key: await hub.issueToken('ada', { audience: MATH }) }
    await Promise.all([plain, strict].map((each) => login(each, auth)))
    banned = true
    await hub.recheck()
    expect([plain.connections.length, strict.connections.length]).toEqual([1, 1])
    await strict.recheck()
    expect([strict.connections, await login(strict, auth), await login(plain, auth)]).toEqual([[], OUT, IN])
  })
})

test.skipIf(lacks('nats-server'))('in a cluster, each router asks its own revoked', async () => {
  const [cluster, revoked] = [(await natsServer()).url, vi.fn(() => false)]
  const hubs = [await router({ keys, cluster, revoked }), await router({ keys, cluster, revoked: () => false })]
  for (const hub of hubs) await login(hub, await kiteKeyOf(hub, 'ada'))
  revoked.mockReturnValue(true)
  await hubs[0].recheck()
  expect(hubs.map(({ connections }) => connections.length)).toEqual([0, 1])
})

describe('cookies', () => {
  const byCookie = (_, { headers }) => headers.get('cookie') === 'user=ada' && { username: 'ada' }
  const page = (url, Origin) =>
    kite({ url, auth: { type: 'cookie' }, headers: { Cookie: 'user=ada', ...(Origin && { Origin }) } })

  test('auth is not asked about a kite that presents nothing', async () => {
    const auth = vi.fn(byCookie)
    expect([await login(await server({ auth })), auth.mock.calls]).toEqual([OUT, []])
  })

  test("are withheld from a page that only '*' admits", async () => {
    const { url } = await server({ auth: byCookie, origins: ['*', 'https://app.example'] })
    expect(await page(url, 'https://app.example').tell('kite.ping')).toBe(IN)
    expect(await failure(page(url, 'https://other.example').ready())).toMatchObject({ type: OUT })
  })

  test('logging out leaves a live connection alone, until it has to resume', async () => {
    const auth = vi.fn(byCookie)
    const wire = await proxy((await server({ auth })).url)
    const me = page(wire.url)
    await me.ready()
    auth.mockReturnValue(undefined)
    expect(await me.tell('kite.echo', 1)).toBe(1)
    const errors = []
    me.on('error', ({ type }) => errors.push(type))
    wire.cut()
    await until(() => expect(errors).toContain(OUT))
  })
})

describe('your own credentials', () => {
  const auth = ({ key }) => key === 'sesame' && { username: 'ada' }

  test('with a public method, a kite with none has no identity, and is not listed', async () => {
    const hub = await server({ auth, methods: { status: method({ auth: false }, ({ identity }) => ['up', identity]) } })
    expect([await kite(hub.url).tell('status'), hub.connections]).toEqual([['up', undefined], []])
  })

  test('a listener shows its own only to a kite that it admits and that asks', async () => {
    const { url } = await server({ auth, credentials: { type: 'word', key: 'genuine' } })
    const shown = async (key, demands) => {
      const { received } = await rawSession(url, { auth: { type: 'word', key }, demands })
      return Buffer.concat(received).includes('genuine')
    }
    expect([await shown('sesame', true), await shown('sesame', false), await shown('guess', true)]).toEqual([
      true,
      false,
      false,
    ])
  })

  test('a dialler presents its own before it has checked the listener', async () => {
    const seen = vi.fn(auth)
    const { url } = await server({ auth: seen, credentials: { type: 'word', key: 'forged' } })
    await failure(kite({ url, auth: { type: 'word', key: 'sesame' }, demand: () => false }).ready())
    expect(seen.mock.calls[0][0].key).toBe('sesame')
  })
})
