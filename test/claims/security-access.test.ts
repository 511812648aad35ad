import { KiteError, method } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test, vi } from 'vitest'
import { Port } from '../../src/router/port.js'
import { GO_KITE } from '../support/go-like.js'
import { get, request } from '../support/http.js'
import { keys, kiteKeyOf } from '../support/keys.js'
import { failure, readyKite, relayed, router, server, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { byRole, changing, RIGHTS_METHODS } from '../support/rights.js'
import { certificate } from '../support/tls.js'

async function guarded(options) {
  const hub = await router({ keys, gateway: true, ...options })
  const as = async (user, more) => readyKite({ url: hub.url, auth: await kiteKeyOf(hub, user), ...more })
  const post = async (path) =>
    request(hub, path, { method: 'POST', headers: { authorization: `Bearer ${await hub.issueToken('ada')}` } })
  return { hub, as, post }
}

describe('authorize', () => {
  test('is asked to register, list, watch, open a circuit and issue a token, and not for each call', async () => {
    const asked = new Set()
    const { as } = await guarded({
      authorize: ({ action, target }) => void (target.id === 'math' && asked.add(action)),
    })
    const during = async (act) => {
      asked.clear()
      await act()
      return [...asked]
    }
    const [me, query] = [await as('ada'), { id: 'math' }]
    expect(await during(() => as('ada', query))).toContain('register')
    expect(await during(() => me.kontrol.fetchKites({ query }))).toContain('see')
    expect(await during(() => me.kontrol.watchKites({ query }))).toContain('see')
    expect(await during(() => me.kontrol.getToken(query))).toContain('call')
    expect(await during(() => me.peer('math').tell('kite.ping'))).toContain('call')
    expect(await during(() => me.peer('math').tell('kite.ping'))).toEqual([])
  })

  test('is asked again at a renewal only if more than the expiry has changed', async () => {
    const [authorize, mine] = [vi.fn(), changing('admin')]
    const hub = await router({ auth: byRole, authorize })
    await readyKite({ url: hub.url, auth: mine.auth })
    const [connection] = hub.connections
    const { expiresAt } = connection.identity
    authorize.mockClear()
    await until(() => expect(connection.identity.expiresAt).toBeGreaterThan(expiresAt))
    expect(authorize).not.toHaveBeenCalled()
    mine.role = 'plain'
    await until(() => expect(authorize).toHaveBeenCalled())
  })

  test('is asked by recheck() about registrations, over a connection and over HTTP', async () => {
    let open = true
    const { hub, as } = await guarded({ authorize: ({ action }) => open || action !== 'register' })
    const { url } = await server()
    const body = JSON.stringify({ url: url.replace('ws', 'http'), kite: GO_KITE, auth: await kiteKeyOf(hub, 'ada') })
    await Promise.all([as('ada'), request(hub, '/register', { method: 'POST', body })])
    open = false
    expect(hub.stats().kites).toBe(2)
    await hub.recheck()
    expect(hub.stats().kites).toBe(0)
  })

  test("is asked for each request for the gateway's description", async () => {
    let open = true
    const { hub, as } = await guarded({ authorize: ({ action }) => open || action === 'register' })
    await as('ada', { name: 'math' })
    const headers = { authorization: `Bearer ${await hub.issueToken('ada')}` }
    const names = async () => (await get(hub, '/api', headers)).body.services.map(({ name }) => name)
    expect(await names()).toEqual(['math'])
    open = false
    expect(await names()).toEqual([])
  })
})

test.each(['revoked', 'authorize'])(
  'when %s means try later, HTTP gets 503 and the cause is logged as an error',
  async (hook) => {
    const [answer, lines] = [vi.fn(), []]
    const logger = (level, line) => level === 'error' && lines.push(line)
    const { as, post } = await guarded({ [hook]: answer, logger })
    await as('ada', { name: 'math' })
    answer.mockRejectedValue(new KiteError('no database', { type: 'timeout' }))
    expect((await post('/api/math/kite.ping')).status).toBe(503)
    expect(lines.join()).toContain('no database')
  },
)

test('a kite that may not be seen gives the same errors as one that does not exist', async () => {
  const { as } = await guarded()
  const bob = await as('bob')
  const errors = async () => {
    const tries = [bob.peer('math').tell('kite.ping'), bob.kontrol.getToken({ id: 'math' })]
    return (await Promise.all(tries.map(failure))).map(({ type, message }) => ({ type, message }))
  }
  const absent = await errors()
  await as('ada', { id: 'math' })
  expect(await errors()).toEqual(absent)
})

describe('what is trusted', () => {
  test('a router can read and change a payload that is not sealed', async () => {
    const [{ to }, { pass }] = [await relayed(), Port.prototype]
    vi.spyOn(Port.prototype, 'pass').mockImplementation(function (leg, frame) {
      pass.call(this, leg, Buffer.from(Buffer.from(frame).toString('latin1').replace('pay 100', 'pay 999'), 'latin1'))
    })
    expect(await to.tell('kite.echo', 'pay 100')).toBe('pay 999')
  })

  test.skipIf(lacks('openssl')).each([
    ['ws', true],
    ['tcp', true],
    ['wss', false],
    ['tls', false],
  ])('a payload on a %s link can be read on the way: %s', async (scheme, readable) => {
    const tls = certificate()
    const wire = await proxy((await server({ tls }, `${scheme}://127.0.0.1:0`)).url)
    const answered = wire.record()
    await (await readyKite({ url: wire.url, tls: { ca: tls.ca } })).tell('kite.echo', 'pay 100')
    expect(answered().includes('pay 100')).toBe(readable)
  })

  test.skipIf(lacks('nats-server'))("whoever is on the mesh's NATS can say who is calling", async () => {
    const cluster = { servers: (await natsServer()).url }
    const { as } = await guarded({ cluster })
    await as('ada', { id: 'bank', methods: RIGHTS_METHODS })
    const rogue = await router({ cluster, auth: () => ({ username: 'ada', role: 'admin' }) })
    const eve = await readyKite({ url: rogue.url, auth: { type: 'none' } })
    expect(await eve.peer('bank').tell('purge')).toBe('purged')
  })

  test('a description is passed on as it was claimed', async () => {
    const { as } = await guarded()
    const claimed = { name: 'bank', environment: 'live', version: '9.0.0', region: 'moon', hostname: 'vault' }
    await as('ada', { id: 'callee', methods: { who: method(({ kite }) => ({ ...kite })) } })
    expect(await (await as('ada', claimed)).peer('callee').tell('who')).toMatchObject(claimed)
  })

  test('with authentication off, the gateway dials a registered address, and believes whoever listens there', async () => {
    const hub = await router({ gateway: true })
    const other = await server({ ...GO_KITE, methods: { where: () => 'elsewhere' } })
    const body = JSON.stringify({ url: `${other.url.replace('ws', 'http')}/kite`, kite: GO_KITE })
    await request(hub, '/register', { method: 'POST', body })
    await request(hub, '/api/go/where', { method: 'POST' })
    expect(other.connections).toHaveLength(1)
  })

  test('so does peer()', async () => {
    const [hub, other] = [await router(), await server(GO_KITE)]
    const body = JSON.stringify({ url: `${other.url.replace('ws', 'http')}/kite`, kite: GO_KITE })
    await request(hub, '/register', { method: 'POST', body })
    await (await readyKite(hub.url)).peer(GO_KITE.id).tell('kite.ping')
    expect(other.connections).toHaveLength(1)
  })

  test("Go's heartbeat counts for ten minutes", async () => {
    vi.useFakeTimers({ toFake: ['Date'] })
    const [hub, start] = [await router(), Date.now()]
    const body = JSON.stringify({ url: (await server()).url.replace('ws', 'http'), kite: GO_KITE })
    await request(hub, '/register', { method: 'POST', body })
    const beatAt = async (seconds) => {
      vi.setSystemTime(start + seconds * 1000)
      return (await get(hub, `/heartbeat?id=${GO_KITE.id}`)).body
    }
    expect([await beatAt(599), await beatAt(601)]).toEqual(['pong', 'registeragain'])
  })

  test("the console's page is open to everyone, and names no kite", async () => {
    const { hub, as } = await guarded()
    await as('ada', { name: 'payroll' })
    expect(await get(hub, '/console')).toMatchObject({ status: 200, body: expect.not.stringContaining('payroll') })
  })
})

describe('the router of sealed kites', async () => {
  const key = await generateKey()
  const seal = sealed({ key, trust: [key.publicKey] })
  const plainToRouter = sealed({ key, trust: [key.publicKey], router: true })

  test('sees descriptions, credentials and traffic, and gives the identity', async () => {
    const auth = vi.fn(() => ({ username: 'whoever' }))
    const hub = await router({ auth })
    const who = method(({ identity, kite, connection }) => [identity.username, kite.username, connection.publicKey])
    const as = (id) =>
      readyKite({ url: hub.url, id, seal: plainToRouter, auth: { type: 'word', key: id }, methods: { who } })
    const [, ada] = [await as('bank'), await as('ada')]
    expect(await ada.peer('bank').tell('who')).toEqual(['whoever', 'whoever', key.publicKey])
    expect(auth.mock.calls.map(([shown]) => shown.key)).toEqual(['bank', 'ada'])
    expect(await ada.tell('getCircuits')).toEqual([{ from: 'ada', to: 'bank' }])
    expect(hub.stats().relayedBytes).toBeGreaterThan(0)
  })

  test.each([true, false])('sees the names of methods if the kite registers: %s', async (register) => {
    const hub = await router()
    await readyKite({ url: hub.url, seal, register, methods: { openVault() {} } })
    expect(['openVault', 'missing'].map((name) => hub.connections[0].kite.canCall(name))).toEqual([register, false])
  })

  test.each(['east', 'west'])('can choose %s among trusted kites, and cut its session', async (chosen) => {
    const open = new Set([chosen])
    const hub = await router({ authorize: ({ action, target }) => action === 'register' || open.has(target.id) })
    const as = (id, name) => readyKite({ url: hub.url, id, name, seal, resumeWithin: 100, methods: { id: () => id } })
    await Promise.all([as('east', 'bank'), as('west', 'bank')])
    const bank = (await as('me')).peer({ name: 'bank' })
    expect([await bank.tell('id'), await bank.tell('id')]).toEqual([chosen, chosen])
    open.clear()
    await hub.recheck()
    await until(() => expect(bank.connections).toEqual([]))
  })

  test('reads topics, and calls to itself, under router: true', async () => {
    const note = vi.fn()
    const hub = await router({ methods: { note } })
    const [me, news] = [await readyKite({ url: hub.url, seal: plainToRouter }), await hub.topic('news').subscribe()]
    await Promise.all([me.topic('news').publish('plain'), me.tell('note', 'plain too')])
    for await (const { value } of news) {
      expect([value, note.mock.calls]).toEqual(['plain', [['plain too']]])
      break
    }
  })
})
