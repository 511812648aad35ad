import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { writeFileSync } from 'node:fs'
import { createServer } from 'node:http'
import { connect } from 'node:net'
import { PassThrough } from 'node:stream'
import { Worker } from 'node:worker_threads'
import { Kite, KiteServer } from 'kitemesh'
import { memoryPair } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { webTransport } from '../src/entry/node-transports.js'
import { normaliseUrl } from '../src/link/address.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, next, readyKite, router, server } from './support/mesh.js'
import { ROOT, scratchFolder, startScript } from './support/process.js'
import { lacks } from './support/programs.mjs'
import { freePort } from './support/proxy.js'
import { certificate } from './support/tls.js'

const cause = async (options) => (await failure(kite({ autoReconnect: false, ...options }).ready())).message

test.skipIf(lacks('openssl'))('one router listens on several transports, and relays between them', async () => {
  const tls = certificate()
  const hub = await router({ tls })
  const addresses = [
    'wss://localhost:0',
    'tcp://127.0.0.1:0',
    'tls://localhost:0',
    `unix://${scratchFolder()}/mesh.sock`,
  ]
  const urls = [hub.url, ...(await Promise.all(addresses.map((address) => hub.listen(address))))]
  const kites = await Promise.all(
    urls.map((url) => readyKite({ url, tls: { ca: tls.ca }, methods: { url: () => url } })),
  )
  for (const from of kites) expect(await Promise.all(kites.map(({ id }) => from.peer(id).remote.url()))).toEqual(urls)
  expect(hub.connections.map(({ transport }) => transport).sort()).toEqual([
    'tcp',
    'tls',
    'unix',
    'websocket',
    'websocket',
  ])
})

test('a child process is a kite over its stdio, and exits when that closes', async () => {
  const script = `import { Kite } from 'kitemesh'; new Kite({ transport: process, methods: { apply: (f) => f(process.pid) } })`
  const child = spawn(process.execPath, ['--input-type=module', '-e', script], { cwd: ROOT })
  const exited = once(child, 'exit')
  const parent = kite({ transport: child })
  expect(await parent.remote.apply((pid) => -pid)).toBe(-child.pid)
  await parent.close()
  expect(await exited).toEqual([0, null])
})

test('a Worker is a kite, beside its own messages, and its death fails open calls', async () => {
  const script = `
    const { parentPort } = require('node:worker_threads')
    const { Kite } = require(${JSON.stringify(`${ROOT}dist/node/node.js`)})
    parentPort.postMessage('my own')
    new Kite({ transport: parentPort, methods: { square: (x) => x * x, never: () => new Promise(() => {}) } })`
  const worker = new Worker(script, { eval: true })
  const own = once(worker, 'message')
  const parent = kite({ transport: worker })
  expect([await parent.remote.square(7), await own]).toEqual([49, ['my own']])
  const call = failure(parent.remote.never())
  await worker.terminate()
  expect(await call).toMatchObject({ type: 'disconnect' })
  expect(() => new Kite({ transport: worker })).toThrow('already closed')
})

test('a socket that is still connecting can be wrapped, and closed things cannot', async () => {
  const { port } = new URL((await server({}, 'tcp://127.0.0.1:0')).url)
  expect(await kite({ transport: connect(port, '127.0.0.1') }).tell('kite.ping')).toBe('pong')
  const { port1 } = new MessageChannel()
  port1.close()
  await once(port1, 'close')
  await new Promise(setImmediate)
  for (const transport of [new PassThrough().destroy(), port1])
    expect(() => new Kite({ transport })).toThrow('already closed')
})

test('a scheme of your own dials and listens', async () => {
  let accept
  const pipe = {
    listen(url, options) {
      accept = options.accept
      return { url, close() {} }
    },
    async dial() {
      const [near, far] = memoryPair()
      accept(far)
      return near
    },
  }
  const { url } = await server({ transports: { pipe } }, 'PIPE://Somewhere')
  expect(await kite({ url, transports: { pipe } }).tell('kite.ping')).toBe('pong')
})

test('a link of your own may take the functions off its receiver', async () => {
  let accept
  const detaching = (inner) => ({
    name: 'pipe',
    start: ({ message, drain, close, alive }) =>
      inner.start({
        message(bytes) {
          alive()
          drain()
          message(bytes)
        },
        drain: () => drain(),
        close: (error) => close(error),
      }),
    send: (message) => inner.send(message),
    close: () => inner.close(),
  })
  const pipe = {
    listen(url, options) {
      accept = options.accept
      return { url, close() {} }
    },
    dial() {
      const [near, far] = memoryPair().map(detaching)
      accept(far)
      return near
    },
  }
  const { url } = await server({ transports: { pipe } }, 'pipe://somewhere')
  expect(await kite({ url, transports: { pipe } }).tell('kite.ping')).toBe('pong')
})

test('a Unix socket that a killed process left is taken over, and a live one or a file is not', async () => {
  const url = `unix://${scratchFolder()}/mesh.sock`
  const first = startScript(
    `import { KiteServer } from 'kitemesh'; console.log(await new KiteServer().listen('${url}'))`,
  )
  await first.printed(/unix:/)
  expect(await failure(new KiteServer().listen(url))).toMatchObject({ code: 'EADDRINUSE' })
  await first.close()
  expect(await kite((await server({}, url)).url).tell('kite.ping')).toBe('pong')
  writeFileSync(`${url.slice(7)}.txt`, 'precious')
  expect(await failure(new KiteServer().listen(`${url}.txt`))).toMatchObject({ code: 'EADDRINUSE' })
})

describe('addresses as people type them', () => {
  test.each([
    ['localhost:3210', 'ws://localhost:3210'],
    [' HTTP://LocalHost:3210/ ', 'ws://localhost:3210'],
    ['https://example.com/Mesh', 'wss://example.com/Mesh'],
    ['[::1]:3210', 'ws://[::1]:3210'],
    ['TCP://[::1]:3210/', 'tcp://[::1]:3210'],
    ['unix:/run/My Mesh.sock', 'unix:///run/My Mesh.sock'],
    ['/mesh', 'wss://app.example.com/mesh'],
    ['./mesh', 'wss://app.example.com/page/mesh'],
  ])('%s', (typed, url) => {
    expect(normaliseUrl(typed, 'https://app.example.com/page/?q#top')).toBe(url)
  })

  test('each reaches a server', async () => {
    const { port } = new URL((await server({}, 'ws://127.0.0.1:0/mesh/')).url)
    for (const url of [`localhost:${port}/mesh`, `HTTP://127.0.0.1:${port}/mesh/`])
      expect(await kite(url).tell('kite.ping')).toBe('pong')
  })
})

describe('a failure to connect names the address and the cause', () => {
  test.each(['ws', 'tcp'])('refused, over %s, without the secrets in the URL', async (scheme) => {
    const at = `127.0.0.1:${await freePort()}`
    expect(await cause({ url: `${scheme}://user:secret@${at}/?token=secret` })).toBe(
      `Could not connect to ${scheme}://${at}/: the connection was refused (ECONNREFUSED)`,
    )
  })

  test.skipIf(lacks('openssl')).each(['wss', 'tls'])('a certificate, over %s, with no retry', async (scheme) => {
    const { url } = await server({ tls: certificate() }, `${scheme}://127.0.0.1:0`)
    expect(await cause({ url, autoReconnect: true })).toContain(`${url}: its certificate was not accepted: self-signed`)
  })

  test.each([
    [429, 'Too many are waiting (maxHandshakes)', /HTTP 429: Too many are waiting \(maxHandshakes\)$/],
    [404, '<h1>Not found</h1>', /HTTP 404$/],
  ])('the limit, if any, that a %i to a poll names', async (status, body, expected) => {
    const http = createServer((_, response) => response.writeHead(status).end(body))
    await once(http.listen(0, '127.0.0.1'), 'listening')
    closeAfter({ close: () => http.close().closeAllConnections() })
    expect(
      await cause({ url: `127.0.0.1:${http.address().port}`, transports: { ws: webTransport(['polling']) } }),
    ).toMatch(expected)
  })

  test('an HTTP status', async () => {
    const http = createServer((_, response) => response.writeHead(502).end())
    await once(http.listen(0, '127.0.0.1'), 'listening')
    closeAfter({ close: () => http.close().closeAllConnections() })
    expect(await cause({ url: `127.0.0.1:${http.address().port}` })).toMatch(
      /127\.0\.0\.1:\d+: the server answered HTTP 502/,
    )
  })

  test('an Origin', async () => {
    const { WebSocket } = await import('ws')
    const wrapped = kite({ transport: new WebSocket((await server()).url, { origin: 'https://evil.example' }) })
    expect((await next(wrapped, 'error')).message).toContain('HTTP 403 Forbidden (This Origin is not allowed')
  })

  test('another protocol on the port', async () => {
    const { url } = await server()
    expect(await cause({ url: url.replace('ws', 'tcp') })).toContain(url.replace('ws', 'tcp'))
    expect(await cause({ url: url.replace('ws', 'wss') })).toContain('does not speak TLS')
  })
})

test.skipIf(lacks('openssl')).each(['wss', 'tls'])(
  'closing a %s listener drops sockets that never began TLS',
  async (scheme) => {
    const hub = await server({ tls: certificate() }, `${scheme}://127.0.0.1:0`)
    const silent = connect(new URL(hub.url).port, '127.0.0.1').on('error', () => {})
    closeAfter({ close: () => silent.destroy() })
    await readyKite({ url: hub.url, tls: certificate(), autoReconnect: false })
    await Promise.all([next(silent, 'close'), hub.close()])
  },
)
