import { createPrivateKey, createPublicKey } from 'node:crypto'
import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { decodeJwt } from 'jose'
import { generateKeys, KiteError, KiteServer, KontrolServer, method, Router, readKiteKey } from 'kitemesh'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { tokenSource } from '../src/discovery/kontrol-calls.js'
import { coreOf } from '../src/listener/listener.js'
import { keys, kiteKeyOf, now, otherKeys, sign } from './support/keys.js'
import { closeAfter } from './support/leaks.js'
import { direct, failure, kite, listening, next, readyKite, router, server } from './support/mesh.js'
import { scratchFolder } from './support/process.js'
import { SAVED_AS, utf16 } from './support/saved.js'

const who = method((ctx) => ctx.identity?.username)
const math = { username: 'ada', environment: 'test', name: 'math', auth: { publicKey: keys.publicKey } }
const aud = '/ada/test/math'
const token = async (claims, options) => ({ type: 'token', key: await sign({ aud, ...claims }, options) })
const base64 = (value) => Buffer.from(JSON.stringify(value)).toString('base64url')

describe('a listener that trusts a key', () => {
  test.each([
    ['no credentials', () => undefined, 'No authentication information'],
    ['an expired token', () => token({ exp: now() - 60 }), 'token: token is expired'],
    ['a token that is not valid yet', () => token({ nbf: now() + 60 }), '"nbf"'],
    ['a token from the future', () => token({ iat: now() + 60 }), 'in the future'],
    ['another key', () => token({}, { key: createPrivateKey(otherKeys.privateKey) }), 'another key'],
    ['another issuer', () => token({ iss: 'other' }), 'issued by "other"'],
    ['another kite as audience', () => token({ aud: '/ada/test/other' }), 'another audience'],
    ['another user as audience', () => token({ aud: '/bob' }), 'another audience'],
    ['no audience', () => token({ aud: undefined }), 'another audience'],
    ['no user', () => token({ sub: undefined }), 'names no user'],
    ['HS256 with the public key', () => token({}, { alg: 'HS256', key: Buffer.from(keys.publicKey) }), 'algorithm'],
    [
      'no algorithm',
      () => ({ type: 'token', key: `${base64({ alg: 'none' })}.${base64({ sub: 'ada', aud })}.` }),
      'algorithm',
    ],
    [
      'a token passed as a kite.key',
      async () => ({ ...(await token({ aud: '/bob' })), type: 'kiteKey' }),
      'not a kite.key',
    ],
    ['an unknown type', () => ({ type: 'magic', key: 'word' }), 'Unknown authentication type: magic'],
  ])('refuses %s, once, and no handler runs', async (_, make, reason) => {
    const [handler, lines] = [vi.fn(), []]
    const logging = { logger: (_level, line) => lines.push(line), logLevel: 'debug' }
    const hub = await server({ ...math, ...logging, methods: { handler } })
    const auth = await make()
    const caller = kite({ url: hub.url, auth, ...logging, autoReconnect: { minDelay: 1, maxDelay: 1 } })
    const errors = []
    caller.on('error', (error) => errors.push(error))
    const error = await failure(caller.remote.handler())
    expect(error).toMatchObject({
      type: 'authenticationError',
      mayHaveRun: false,
      message: expect.stringContaining(reason),
    })
    expect(await failure(caller.ready())).toMatchObject({ type: 'authenticationError' })
    await readyKite({ url: hub.url, auth: await token() })
    expect([errors.length, coreOf(hub).refusals.links, handler.mock.calls.length]).toEqual([1, 1, 0])
    if (auth) expect(inspect([error, lines], { depth: 9 })).not.toContain(auth.key)
  })

  test.each([[{}], [{ aud: '/ada' }], [{ aud: '/ada//math' }], [{ exp: now() + 9e6 }], [{}, { alg: 'RS512' }]])(
    'accepts the token %j %j',
    async (claims, options) => {
      const { to } = await direct({ ...math, methods: { who } }, { auth: await token(claims, options) })
      expect([await to.remote.who(), to.getKiteInfo().username]).toEqual(['ada', 'ada'])
    },
  )

  test('allows a little for clocks', async () => {
    await direct(math, { auth: await token({ exp: now() - 1, nbf: now() + 2, iat: now() + 2 }) })
  })
})

test('custom credentials go through the auth function, whose errors do not repeat them', async () => {
  const auth = ({ user, key }) =>
    key === 'sesame'
      ? { username: user, admin: true }
      : Promise.reject(new KiteError(`Wrong password ${key}`, { type: 'authenticationError' }))
  const look = method((ctx) => [ctx.identity, ctx.authentication.user])
  const { to, callee } = await direct(
    { auth, methods: { look } },
    { auth: { type: 'password', user: 'ada', key: 'sesame' } },
  )
  expect(await to.remote.look()).toEqual([{ username: 'ada', admin: true }, 'ada'])
  const error = await failure(kite({ url: callee.url, auth: { type: 'password', user: 'ada', key: 'guess' } }).ready())
  expect(error.message).toMatch(/Wrong password …$/)
})

test("methods opt out of the listener's demand, or add to it", async () => {
  const methods = {
    open: method({ auth: false }, () => 'open'),
    plain: () => 'plain',
    admin: method({ auth: (ctx) => ctx.identity.username === 'root' }, () => 'admin'),
  }
  const { to, callee } = await direct({ auth: ({ key }) => ({ username: key }), methods })
  const as = (key) => kite({ url: callee.url, auth: { type: 'name', key } }).remote
  expect([await to.remote.open(), to.canCall('plain')]).toEqual(['open', false])
  for (const name of ['plain', 'admin', 'kite.methods', 'missing'])
    expect((await failure(to.tell(name))).type).toBe('authenticationError')
  expect(await failure(as('ada').admin())).toMatchObject({ type: 'permissionDenied', mayHaveRun: false })
  expect([await as('ada').plain(), await as('root').admin()]).toEqual(['plain', 'admin'])
  const open = await direct({ methods: { strict: method({ auth: true }, () => {}) } })
  expect((await failure(open.to.remote.strict())).type).toBe('authenticationError')
})

test('a kite can demand credentials of the end that it dialled', async () => {
  const handler = vi.fn()
  const demand = ({ key }) => key === 'genuine' && { username: 'hub' }
  const genuine = await direct({ credentials: { type: 'word', key: 'genuine' } }, { demand, methods: { who } })
  expect(await genuine.callee.connections[0].kite.remote.who()).toBe('hub')
  for (const credentials of [undefined, { type: 'word', key: 'forged' }]) {
    const impostor = await server({ credentials, methods: { handler } })
    impostor.on('connection', (connection) => connection.kite.send('handler'))
    expect((await failure(kite({ url: impostor.url, demand, methods: { handler } }).remote.handler())).type).toBe(
      'authenticationError',
    )
  }
  expect(handler).not.toHaveBeenCalled()
})

describe('credentials that expire', () => {
  const brief = () => ({ username: 'ada', expiresAt: Date.now() + 600 })

  test('are renewed in time, with no failed call, though the source fails once', async () => {
    let made = 0
    const auth = () => (++made === 2 ? Promise.reject(new Error('down')) : { type: 'token', key: `${made}` })
    const { to } = await direct({ auth: brief }, { auth })
    const closed = vi.fn()
    to.on('close', closed)
    while (made < 8) expect(await to.tell('kite.ping')).toBe('pong')
    expect(closed).not.toHaveBeenCalled()
  })

  test('end the connection when they are not, in one error', async () => {
    const expiresAt = Date.now() + 500
    const { to } = await direct(
      { auth: () => ({ username: 'ada', expiresAt }), methods: { never: () => new Promise(() => {}) } },
      { auth: { type: 'token', key: 'fixed' } },
    )
    const [call, event] = await Promise.all([failure(to.remote.never()), next(to, 'error')])
    expect([call.type, event.type]).toEqual(['authenticationError', 'authenticationError'])
    expect(await failure(to.tell('kite.ping'))).toMatchObject({ type: 'authenticationError', mayHaveRun: false })
  })

  test('cannot be renewed as another user', async () => {
    const names = ['ada', 'root']
    const { to } = await direct(
      { auth: ({ key }) => ({ ...brief(), username: key }) },
      { auth: () => ({ type: 'name', key: names.shift() }) },
    )
    expect((await next(to, 'close')).message).toContain('another user')
  })
})

describe('kontrol with keys', () => {
  test('issues tokens for the kite that was found, and renews them for peer() and createKite', async () => {
    const kontrol = await listening(KontrolServer, { keys, tokenTtl: 1000 })
    const auth = await kiteKeyOf(kontrol, 'ada')
    const seen = new Set()
    const methods = { who: method((ctx) => seen.add(ctx.authentication.key) && ctx.identity.username) }
    const options = { name: 'math', environment: 'test', auth: { publicKey: keys.publicKey, leeway: 0 } }
    const { id } = await server({ ...options, methods, kontrol: { url: kontrol.url, auth } })
    const me = kite({ url: kontrol.url, auth })
    for (const query of [{ id }, { username: 'ada' }])
      expect(decodeJwt(await me.kontrol.getToken(query))).toMatchObject({ iss: 'kontrol', sub: 'ada', aud })
    expect(await me.kontrol.getKey()).toBe(keys.publicKey)
    expect((await failure(me.kontrol.getToken({ name: 'none' }))).message).toContain('no kites found')
    const made = closeAfter(me.kontrol.createKite(await me.kontrol.fetchKite({ query: { id } })))
    const end = Date.now() + 2200
    while (Date.now() < end) expect([await made.remote.who(), await me.peer(id).remote.who()]).toEqual(['ada', 'ada'])
    expect(seen.size).toBeGreaterThan(4)
  })

  test('while it is away, a peer is shown the latest token, and none that has expired', async () => {
    const [first, latest, stale, later] = await Promise.all(
      [50, 100, -1, 200].map((left) => sign({ exp: now() + left })),
    )
    const fetched = [latest, stale, later]
    const uplink = { linked: true, call: async () => fetched.shift() }
    const source = tokenSource(uplink, { id: 'math', token: first })
    const shown = []
    for (const linked of [false, true, false, true, false]) {
      uplink.linked = linked
      shown.push((await source()).key)
    }
    expect(shown).toEqual([first, latest, latest, stale, later])
  })

  test('gives no token that would match other kites', async () => {
    const hub = await router({ keys })
    const me = await readyKite({ url: hub.url, auth: await kiteKeyOf(hub, 'ada'), environment: '', name: '' })
    expect((await failure(me.kontrol.getToken({ id: me.id }))).message).toContain('A token can name only')
    expect(() => new Router({ keys, auth: false })).toThrow('must authenticate')
  })

  test('registers a machine only through the hook, and its stranger is not listed', async () => {
    const closed = await router({ keys })
    expect((await failure(kite(closed.url).tell('registerMachine'))).type).toBe('authenticationError')
    const hub = await router({ keys, registerMachine: ({ invitation }) => invitation === 'yes' && 'ada' })
    const stranger = kite(hub.url)
    expect((await failure(stranger.tell('registerMachine', {}))).type).toBe('permissionDenied')
    expect((await failure(stranger.kontrol.fetchKites())).type).toBe('authenticationError')
    const key = await stranger.tell('registerMachine', { invitation: 'yes' })
    const listed = await kite({ url: hub.url, auth: { type: 'kiteKey', key } }).kontrol.fetchKites()
    expect(listed.map(({ username }) => username)).toEqual(['ada'])
  })
})

describe('key files', () => {
  const forms = (create, pem, types) => types.map((type) => create(pem).export({ type, format: 'pem' }))

  test.each(Object.keys(SAVED_AS))('saved %s, in any form, load alike', async (how) => {
    const folder = scratchFolder()
    for (const privateKey of forms(createPrivateKey, keys.privateKey, ['pkcs1', 'pkcs8']))
      for (const publicKey of forms(createPublicKey, keys.publicKey, ['pkcs1', 'spki'])) {
        writeFileSync(join(folder, 'private.pem'), SAVED_AS[how](privateKey))
        writeFileSync(join(folder, 'public.pem'), SAVED_AS[how](publicKey))
        writeFileSync(
          join(folder, 'kite.key'),
          SAVED_AS[how](await new KontrolServer({ keys: folder }).issueKiteKey('ada')),
        )
        expect(readKiteKey(join(folder, 'kite.key')).claims).toMatchObject({ sub: 'ada', kontrolKey: keys.publicKey })
      }
    vi.stubEnv('KITE_HOME', folder)
    onTestFinished(() => void vi.unstubAllEnvs())
    const { url } = await server({ auth: true, methods: { who } })
    vi.stubEnv('KITE_KONTROL_URL', url)
    expect(await kite({ url, auth: true }).remote.who()).toBe('ada')
  })

  test('in UTF-16 load with a byte-order mark, and without one are refused by name', async () => {
    const path = join(scratchFolder(), 'ada.key')
    const key = await new Router({ keys }).issueKiteKey('ada')
    writeFileSync(path, utf16(`\ufeff${key}`))
    expect(readKiteKey(path).claims.sub).toBe('ada')
    writeFileSync(path, utf16(key))
    expect(() => readKiteKey(path)).toThrow(/ada\.key.* is not UTF-8 text/)
  })

  test('that are wrong say how', async () => {
    expect(() => new KiteServer({ auth: { publicKey: './public.pem' } })).toThrow('not its path')
    expect(() => new Router({ keys: { privateKey: keys.publicKey } })).toThrow('another kind of key')
    expect(() => new Router({ keys: { ...keys, publicKey: otherKeys.publicKey } })).toThrow('does not belong')
    expect(() => new Router({ keys: scratchFolder() })).toThrow('kitemesh keygen')
    const path = join(scratchFolder(), 'kite.key')
    writeFileSync(path, (await new Router({ keys }).issueKiteKey('ada')).slice(0, -8))
    expect(() => readKiteKey(path)).toThrow('signature does not match')
  })

  test('a kite.key loads under either algorithm that a listener accepts', async () => {
    const path = join(scratchFolder(), 'kite.key')
    writeFileSync(path, await sign({ kontrolKey: keys.publicKey }, { alg: 'RS512' }))
    await readyKite({ url: (await server(math)).url, auth: readKiteKey(path).credentials })
  })

  test.each([-1, Number.NaN, '1h', Infinity])('the time %s is refused where it is given', async (time) => {
    expect(() => new KiteServer({ auth: { publicKey: keys.publicKey, leeway: time } })).toThrow('leeway must be')
    expect(() => new Router({ keys, tokenTtl: time })).toThrow('tokenTtl must be')
    expect((await failure(new Router({ keys }).issueToken('ada', { ttl: time }))).message).toContain('ttl must be')
  })

  test('a private key is written with mode 0600, and never overwritten', async () => {
    const folder = join(scratchFolder(), 'keys')
    const { privateKey } = await generateKeys(folder)
    expect(statSync(join(folder, 'private.pem')).mode & 0o777).toBe(0o600)
    expect((await failure(generateKeys(folder))).message).toContain('never overwritten')
    expect(readFileSync(join(folder, 'private.pem'), 'utf8')).toBe(privateKey)
  })
})
