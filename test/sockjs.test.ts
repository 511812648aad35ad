import { once } from 'node:events'
import { createServer } from 'node:http'
import { createServer as createSecureServer } from 'node:https'
import { KiteServer } from 'kitemesh'
import sockjs from 'sockjs'
import SockJS from 'sockjs-client'
import { expect, test } from 'vitest'
import { WebSocketServer } from 'ws'
import { coreOf } from '../src/listener/listener.js'
import { httpUrl, request } from './support/http.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, next, server, until } from './support/mesh.js'
import { lacks } from './support/programs.mjs'
import { rawSocket } from './support/raw.js'
import { certificate } from './support/tls.js'

async function bound(http) {
  await once(http.listen(0, '127.0.0.1'), 'listening')
  closeAfter({ close: () => http.close().closeAllConnections() })
  return `127.0.0.1:${http.address().port}`
}

function sockjsServer(onConnection, http = createServer(), options = {}) {
  sockjs
    .createServer({ log() {}, disconnect_delay: 200, ...options })
    .on('connection', onConnection)
    .installHandlers(http)
  return http
}

const serving = (transport) => kite({ transport })

test('a kite dials a server of the sockjs package, whose connection can be wrapped', async () => {
  expect(await kite(await bound(sockjsServer(serving))).tell('kite.echo', 5n)).toBe(5n)
})

test.each(['websocket', 'xhr-streaming', 'xhr-polling'])(
  'a listener serves sockjs-client over %s',
  async (transports) => {
    const me = kite({ transport: new SockJS(httpUrl(await server(), '/kite'), null, { transports }) })
    const bytes = Buffer.alloc(400_000, 'kite')
    expect((await me.tell('kite.echo', [new Map([[1n, bytes]])])).get(1n).equals(bytes)).toBe(true)
  },
)

test("a listener serves SockJS's raw WebSocket, also on a shared server", async () => {
  const http = createServer()
  closeAfter(new KiteServer()).attach(http)
  expect(await kite(`${await bound(http)}/kite/websocket`).tell('kite.echo', 5n)).toBe(5n)
})

test('SockJS has the same Origin check and size limit as WebSocket', async () => {
  const hub = await server({ origins: ['https://app.example'] })
  const post = async (action, options) =>
    (await request(hub, `/kite/000/abc/${action}`, { method: 'POST', ...options })).status
  const foreign = { headers: { origin: 'https://evil.example' } }
  expect([
    await post('xhr', foreign),
    (await request(hub, '/kite/info', foreign)).status,
    await post('xhr_send'),
  ]).toEqual([403, 403, 404])
  expect(await post('xhr', { headers: { origin: 'https://app.example' } })).toBe(200)
  expect(await post('xhr_send', { body: JSON.stringify(['x'.repeat(1_100_000)]) }).catch(() => 413)).toBe(413)
  expect(await post('xhr_send', { body: '[]' })).toBe(404)
  await post('xhr')
  expect(await post('xhr_send', { body: JSON.stringify(['"'.repeat(520_000)]) })).toBe(204)
})

test.skipIf(lacks('openssl')).each([true, false])(
  "with websocket: %s, a kite keeps its address's query and trusts tls.ca",
  async (websocket) => {
    const urls = []
    const onConnection = (connection) => urls.push(connection.url) && serving(connection)
    const address = await bound(sockjsServer(onConnection, createSecureServer(certificate()), { websocket }))
    const me = kite({ url: `https://${address}/?room=1`, tls: { ca: certificate().ca } })
    expect(await me.tell('kite.echo', 'é😀')).toBe('é😀')
    expect(urls).toEqual([expect.stringMatching(websocket ? /\/websocket\?room=1$/ : /\/xhr\?room=1$/)])
  },
)

test("the reason in a server's close frame is told", async () => {
  const address = await bound(sockjsServer((connection) => connection.close(4001, 'Under repair')))
  const me = kite({ url: address, autoReconnect: false })
  expect((await failure(me.ready())).message).toContain('Under repair')
})

const NOT_TEXT = ['null', '1e10', '{"toString":1,"length":-1}']

test.each(NOT_TEXT)('the message %s, which the sockjs package passes on, ends that connection', async (json) => {
  const hub = closeAfter(new KiteServer())
  const address = await bound(sockjsServer((connection) => hub.accept(connection)))
  const { socket, closed } = await rawSocket(`ws://${address}/000/abc/websocket`)
  await until(() => expect(coreOf(hub).endpoint.handshaker.size).toBe(1))
  socket.send(`[${json}]`)
  await closed
  expect(await kite(address).tell('kite.ping')).toBe('pong')
})

test.each(NOT_TEXT)('the message %s, which sockjs-client passes on, is an invalid response', async (json) => {
  const http = createServer((_, response) => response.end('{"websocket":true}'))
  new WebSocketServer({ server: http }).on('connection', (socket) => {
    socket.send('o')
    socket.send(`a[${json}]`)
  })
  const me = kite({ transport: new SockJS(`http://${await bound(http)}`, null, { transports: 'websocket' }) })
  expect(await next(me, 'error')).toMatchObject({ type: 'invalidResponse' })
})
