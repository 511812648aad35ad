import { KiteError, method } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test, vi } from 'vitest'
import { Port } from '../../src/router/port.js'
import { GO_KITE } from '../support/go-like.js'
import { get, request } from '../support/http.js'
import { keys, kiteKeyOf } from '../support/keys.js'
import { failure, readyKite, relayed, router, server } from '../support/mesh.js'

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
  'when %s means try later, HTTP gets 503 and the cause is a warning',
  async (hook) => {
    const [answer, lines] = [vi.fn(), []]
    const logger = (level, line) => level === 'warning' && lines.push(line)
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

  test('a description is passed on as it was claimed', async () => {
    const { as } = await guarded()
    const claimed = { name: 'bank', environment: 'live', version: '9.0.0', region: 'moon', hostname: 'vault' }
    await as('ada', { id: 'callee', methods: { who: method(({ kite }) => ({ ...kite })) } })
    expect(await (await as('ada', claimed)).peer('callee').tell('who')).toMatchObject(claimed)
  })

  test('the gateway dials an address that was registered, whoever listens there', async () => {
    const hub = await router({ gateway: true })
    const other = await server({ id: GO_KITE.id, methods: { where: () => 'elsewhere' } })
    const body = JSON.stringify({ url: `${other.url.replace('ws', 'http')}/kite`, kite: GO_KITE })
    await request(hub, '/register', { method: 'POST', body })
    await request(hub, '/api/go/where', { method: 'POST' })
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

  test('sees descriptions, credentials and traffic, and gives the identity', async () => {
    const auth = vi.fn(() => ({ username: 'whoever' }))
    const hub = await router({ auth })
    const who = method(({ identity, kite, connection }) => [identity.username, kite.username, connection.publicKey])
    const as = (id) => readyKite({ url: hub.url, id, seal, auth: { type: 'word', key: id }, methods: { who } })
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

  test('reads topics, and calls to itself', async () => {
    const note = vi.fn()
    const hub = await router({ methods: { note } })
    const [me, news] = [await readyKite({ url: hub.url, seal }), await hub.topic('news').subscribe()]
    await Promise.all([me.topic('news').publish('plain'), me.tell('note', 'plain too')])
    for await (const { value } of news) {
      expect([value, note.mock.calls]).toEqual(['plain', [['plain too']]])
      break
    }
  })
})
