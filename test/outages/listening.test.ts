import { once } from 'node:events'
import { createServer } from 'node:http'
import { Kite, KiteServer, Router } from 'kitemesh'
import { memoryPair } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { get, request } from '../support/http.js'
import { closeAfter } from '../support/leaks.js'
import { errorLog } from '../support/log.js'
import { failure, gate, kite, readyKite, router, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

const methods = { square: (x) => x * x }
const post = (hub, path, body = '[4]', headers = {}) => request(hub, path, { method: 'POST', body, headers })

function app() {
  const http = createServer((_, response) => response.writeHead(404).end())
  closeAfter({ close: () => void http.close().closeAllConnections() })
  return http
}

const bound = (http) => once(http.listen(0, '127.0.0.1'), 'listening').then(() => http)

const WAYS = {
  listen: (options) => router(options),
  async attach(options) {
    const http = await bound(app())
    return closeAfter(new Router(options)).attach(http, { path: '/mesh' })
  },
}

describe.skipIf(lacks('nats-server'))('a router that has just joined a cluster', () => {
  async function mesh() {
    const { url } = await natsServer()
    const first = await router({ cluster: url })
    await readyKite({ url: first.url, name: 'math', id: 'one', methods })
    return url
  }

  test('answers its first request from the whole registry, when attached', async () => {
    const hub = await WAYS.attach({ cluster: await mesh(), gateway: true })
    expect(await post(hub, '/api/math/square')).toMatchObject({ status: 200, body: 16 })
  })

  test('answers the first lookup of a link that it was given', async () => {
    const hub = closeAfter(new Router({ cluster: await mesh() }))
    const [near, far] = memoryPair()
    hub.accept(far)
    expect(await kite({ transport: near }).kontrol.fetchKites({ query: { name: 'math' } })).toHaveLength(1)
  })

  test('holds those that wait under the caps before login', async () => {
    const silent = await proxy((await natsServer()).url)
    silent.queue()
    const hub = await WAYS.attach({ cluster: silent.url, gateway: true, limits: { handshakeTimeout: 100 } })
    expect((await post(hub, '/api/math/square')).status).toBe(429)
    await failure(kite({ url: hub.url, autoReconnect: false }).ready())
    await until(() => expect(hub.stats()).toMatchObject({ handshakes: 0, connections: 0 }))
  })
})

describe.each(Object.entries(WAYS))('a router that drains, after %s,', (_, open) => {
  const auth = ({ key }) => ({ username: key })
  const as = (user) => ({ authorization: `Bearer ${user}` })

  async function servesUntilDone(hub, worker) {
    const [started, finish] = [gate(), gate()]
    const wait = () => {
      started.open()
      return finish.opened
    }
    worker.expose({ slow: wait })
    await worker.ready()
    const slow = post(hub, '/api/math/slow', '[]', as('ada'))
    await started.opened
    const closed = hub.close({ drain: 600_000 })
    expect((await get(hub, '/healthz')).status).toBe(503)
    // Bob is new here, so the gateway has no kite for him yet.
    for (let round = 0; round < 20; round++)
      for (const user of ['ada', 'bob'])
        expect(await post(hub, '/api/math/square', '[4]', as(user))).toMatchObject({ status: 200, body: 16 })
    expect((await post(hub, '/kite/topics/news', '1', as('eve'))).status).toBe(200)
    finish.open('done')
    expect((await slow).body).toBe('done')
    await closed
  }

  const options = { gateway: true, topics: true, auth, shared: ['ada'], authorize: () => true }
  const worker = (url) => kite({ url, name: 'math', methods, auth: { type: 'token', key: 'ada' } })

  test('serves requests until the last is done', async () => {
    const hub = await open(options)
    await servesUntilDone(hub, worker(hub.url))
  })

  test.skipIf(lacks('nats-server'))('serves requests while its kites move to another', async () => {
    const { url: cluster } = await natsServer()
    const other = await router({ ...options, cluster })
    const hub = await open({ ...options, cluster })
    await servesUntilDone(hub, worker([hub.url, other.url]))
  })
})

describe('a KiteServer with kontrol', () => {
  async function setUp(options) {
    const hub = await router()
    const { lines: errors, options: logging } = errorLog()
    const server = closeAfter(new KiteServer({ name: 'math', methods, kontrol: hub.url, ...logging, ...options }))
    const caller = await readyKite(hub.url)
    const listed = async () => (await caller.kontrol.fetchKites({ query: { name: 'math' } })).map(({ url }) => url)
    const registers = (url) => until(async () => expect(await listed()).toEqual([url]))
    return { server, caller, errors, registers }
  }

  function accept(server) {
    const [near, far] = memoryPair()
    server.accept(far)
    return closeAfter(new Kite({ transport: near })).ready()
  }

  test.each(['already', 'later'])('registers a server that listens %s', async (when) => {
    const { server, caller, errors, registers } = await setUp()
    const http = when === 'already' ? await bound(app()) : app()
    await accept(server.attach(http, { path: '/mesh' }))
    if (when === 'later') await bound(http)
    await registers(`ws://127.0.0.1:${http.address().port}/mesh`)
    expect([await caller.peer({ name: 'math' }).remote.square(4), errors]).toEqual([16, []])
  })

  test.each([
    ['attach', async (server) => server.attach(await bound(app()))],
    ['accept', accept],
  ])('registers publicUrl after %s', async (_, open) => {
    const { server, registers } = await setUp({ publicUrl: 'ws://127.0.0.1:1/math' })
    await open(server)
    await registers('ws://127.0.0.1:1/math')
  })

  test('says once that it has no address, and registers one that it gets later', async () => {
    const { server, errors, registers } = await setUp()
    await accept(server)
    await accept(server)
    expect(errors).toEqual([expect.stringContaining('publicUrl')])
    await registers(await server.listen(0))
  })
})
