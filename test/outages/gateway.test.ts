import { KiteError } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { useChromium } from '../support/browser.js'
import { get, httpUrl, request } from '../support/http.js'
import { never, readyKite, router, until } from '../support/mesh.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

const databaseAway = () => Promise.reject(Object.assign(new Error('starting up'), { code: '57P03' }))
const gateway = { resources: { feed: { kite: 'app' } } }
const ada = () => ({ username: 'ada' })
const TOKEN = { authorization: 'Bearer ada' }
const EVENTS = { ...TOKEN, accept: 'text/event-stream' }

test.each([
  ['auth fails', { auth: databaseAway }, '/kite/topics/room', 503, 'disconnect'],
  ['auth hangs', { auth: never, limits: { handshakeTimeout: 100 } }, '/kite/topics/room', 429, 'requestLimitError'],
  ['authorize fails', { auth: ada, topics: { authorize: databaseAway } }, '/kite/topics/room', 503, 'disconnect'],
  ['the kite is away', {}, '/feed', 404, 'peerNotFound'],
])('when %s, an event stream gets an error event, and others the status', async (_, options, path, status, type) => {
  const hub = await router({ gateway, topics: true, logLevel: 'critical', ...options })
  const answer = await get(hub, path, EVENTS)
  expect([answer.status, answer.headers.get('kite-status')]).toEqual([200, String(status)])
  expect(JSON.parse(/^event: error\ndata: (.*)\n\n$/.exec(answer.body)[1])).toMatchObject({ error: { type } })
  expect((await get(hub, path, TOKEN)).status).toBe(status)
})

test.each([
  [401, { auth: () => false }],
  [403, { auth: ada, topics: { authorize: () => false } }],
])('a refusal with %i stays final', async (status, options) => {
  expect((await get(await router({ gateway, ...options }), '/kite/topics/room', EVENTS)).status).toBe(status)
})

test.each([
  ['disconnect', false],
  ['permissionDenied', true],
])('a stream that breaks off with %s has ended for good: %s', async (type, final) => {
  const hub = await router({ gateway })
  async function* read() {
    yield 1
    throw new KiteError('No more', { type })
  }
  await readyKite({ url: hub.url, name: 'app', methods: { read } })
  expect((await get(hub, '/feed', EVENTS)).body.includes('id: end')).toBe(final)
})

describe('a store of topics', () => {
  const EMPTY = { epoch: 'a', entries: [], removed: 0, head: 0 }
  const withStore = (methods) => {
    const store = { id: 'test', open() {}, watch: () => () => {}, async clear() {}, async close() {}, ...methods }
    return router({ gateway, topics: { store }, logLevel: 'critical' })
  }
  const diskFails = () => Promise.reject(new Error('Cannot read /secret/topics.db'))
  const isAway = () => Promise.reject(new KiteError('The store is away', { type: 'disconnect' }))

  test.each([
    ['fails', diskFails, 500, /^Internal error$/i],
    ['is away', isAway, 503, /^The store is away$/],
    ['hangs', never, 504, /within 50 ms$/],
  ])('that %s gives every request its status', async (_, fail, status, message) => {
    const hub = await withStore({ append: fail, read: fail })
    const headers = fail === never ? { 'Kite-Timeout': '50' } : {}
    const answers = [
      await request(hub, '/kite/topics/room', { method: 'POST', body: '1', headers }),
      await get(hub, '/kite/topics/room', headers),
      await get(hub, '/kite/history/room', headers),
    ]
    for (const answer of answers)
      expect(answer).toMatchObject({ status, body: { error: { message: expect.stringMatching(message) } } })
    expect(answers[0].body.error.mayHaveRun).toBe(true)
    expect(JSON.stringify(answers)).not.toContain('secret')
  })

  test('that fails during a replay ends the stream with a masked error', async () => {
    const read = async (_, { limit }) => (limit > 1 ? diskFails() : { ...EMPTY, head: 5 })
    const { body } = await get(await withStore({ append: never, read }), '/kite/topics/room?after=start')
    expect(body).toMatch(/^id: \w+-0\nevent: members\n.*\n\nevent: error\ndata: .*genericError.*\n\n$/)
    expect(body).not.toContain('secret')
  })
})

describe.skipIf(lacks('chromium'))('in Chromium', () => {
  const openTab = useChromium()

  test('an EventSource outlasts an outage of auth and misses nothing, and stops when refused', {
    timeout: 60_000,
  }, async () => {
    let auth = ada
    const options = { gateway, topics: true, logLevel: 'critical', limits: { handshakeTimeout: 1500 } }
    const hub = await router({ ...options, auth: () => auth() })
    const wire = await proxy(hub.url)
    const tab = await openTab(httpUrl(wire, '/healthz'))
    await tab.context().addCookies([{ name: 'user', value: 'ada', url: httpUrl(wire, '/') }])
    await tab.evaluate(() => {
      globalThis.source = new EventSource('/kite/topics/room')
      globalThis.heard = []
      source.onmessage = ({ data }) => heard.push(JSON.parse(data).value)
      source.onerror = ({ data }) => data && heard.push(JSON.parse(data).error.type)
      for (const name of ['gap', 'members']) source.addEventListener(name, () => heard.push(name))
    })
    const hears = (...last) =>
      until(async () => expect((await tab.evaluate(() => heard)).slice(-last.length)).toEqual(last), 20_000)
    await hears('members')
    await hub.topic('room').publish(1)
    await hears(1)

    auth = databaseAway
    wire.cut()
    await hub.topic('room').publish(2)
    await hears('disconnect')
    auth = never
    await hears('requestLimitError')
    auth = ada
    await hears('members', 2)

    auth = () => false
    wire.cut()
    await until(async () => expect(await tab.evaluate(() => source.readyState === source.CLOSED)).toBe(true), 20_000)
  })
})
