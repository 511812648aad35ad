import { once } from 'node:events'
import { Agent, createServer, request } from 'node:http'
import { connect } from 'node:net'
import { join } from 'node:path'
import { Duplex, PassThrough, Readable, Writable } from 'node:stream'
import { pathToFileURL } from 'node:url'
import { Kite, KiteServer, Router } from 'kitemesh'
import { memoryPair } from 'kitemesh/testing'
import { describe, expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { newestNode } from '../runtimes/newest-node.mjs'
import { get, httpUrl } from '../support/http.js'
import { keys } from '../support/keys.js'
import { closeAfter } from '../support/leaks.js'
import { failure, gate, kite, never, range, readyKite, router, server } from '../support/mesh.js'
import { ROOT, run, runScript, scratchFolder, start } from '../support/process.js'
import { findProgram, lacks } from '../support/programs.mjs'

/** The package under test, for the processes that these tests start. */
const PACKAGE = pathToFileURL(join(process.env.KITEMESH_UNDER_TEST ?? join(ROOT, 'dist/node'), 'node.js'))

async function listeningApp(app, ...where) {
  await once(app.listen(...where), 'listening')
  closeAfter({ close: () => app.close().closeAllConnections() })
  return app
}

describe('bytes that were handed to a stream', () => {
  /** Calls back at once, as a tunnel may, and passes each chunk on only when `held` has settled. */
  function tunnel(socket, held) {
    const duplex = new Duplex({
      read() {},
      write(chunk, _, done) {
        held().then(() => socket.write(chunk))
        done()
      },
      final: (done) => void held().then(() => socket.end(done)),
      destroy: (error, done) => void held().then(() => socket.destroy() && done(error)),
    })
    socket.on('data', (chunk) => duplex.push(chunk)).on('close', () => duplex.destroy())
    socket.on('error', () => {})
    return duplex
  }

  const nextPass = () => new Promise(setImmediate)

  test("reach their own client, though the server's stream calls back before it has copied them", async () => {
    const [asked, both] = [[], gate()]
    async function repeat(letter) {
      if (asked.push(letter) === 2) both.open()
      await both.opened
      return letter.repeat(4000)
    }
    const app = createServer()
    closeAfter(new KiteServer({ methods: { repeat } })).attach(app)
    const front = createServer().removeAllListeners('connection')
    front.on('connection', (socket) => app.emit('connection', tunnel(socket, nextPass)))
    const url = `ws://127.0.0.1:${(await listeningApp(front, 0, '127.0.0.1')).address().port}`
    const [a, b] = [await readyKite(url), await readyKite(url)]
    expect(await Promise.all([a.remote.repeat('A'), b.remote.repeat('B')])).toEqual([
      'A'.repeat(4000),
      'B'.repeat(4000),
    ])
  })

  test('reach the server as each client sent them, through such an agent', async () => {
    const { url } = await server()
    const agent = Object.assign(new Agent(), {
      createConnection: ({ port }) => tunnel(connect(port, '127.0.0.1'), nextPass),
    })
    const kites = [await readyKite({ url, agent }), await readyKite({ url, agent })]
    const texts = ['A'.repeat(4000), 'B'.repeat(4000)]
    expect(await Promise.all(kites.map((each, at) => each.tell('kite.echo', texts[at])))).toEqual(texts)
  })

  /** A kite whose link keeps all that it is given. `changed` counts the messages that are no longer as they were. */
  async function recorded(methods) {
    const [[near, far], kept] = [memoryPair(), []]
    const transport = {
      name: 'recorded',
      start: (receiver) => near.start(receiver),
      send(message) {
        if (typeof message !== 'string') kept.push([message, Buffer.from(message)])
        return near.send(message)
      },
      close: () => near.close(),
    }
    closeAfter(new KiteServer({ methods })).accept(far)
    return { me: await readyKite({ transport }), changed: () => kept.filter(([now, then]) => !then.equals(now)).length }
  }

  test('are not used again once they are acknowledged', async () => {
    const { me, changed } = await recorded({ size: (bytes) => bytes.length })
    for (const n of range(100)) expect(await me.remote.size(new Uint8Array(100_000).fill(n))).toBe(100_000)
    expect(changed()).toBe(0)
  })

  test('are not overwritten when their call is cancelled', async () => {
    const [started, stop] = [gate(), new AbortController()]
    const { me, changed } = await recorded({ wait: () => started.open() ?? never() })
    const call = failure(me.tell('wait', [], { signal: stop.signal }))
    await started.opened
    stop.abort()
    expect([(await call).type, changed()]).toEqual(['cancelled', 0])
  })
})

describe('no setting of the process is touched', () => {
  test('by messages of 1 MB', async () => {
    // The tag is made from V8's version and flags.
    const script = `
      import { cachedDataVersionTag } from 'node:v8'
      import { Kite, KiteServer } from '${PACKAGE}'
      const [before, hub] = [cachedDataVersionTag(), new KiteServer()]
      const me = new Kite(await hub.listen(0))
      for (let n = 0; n < 60; n++) await me.tell('kite.echo', [new Uint8Array(2 ** 20)])
      console.log(cachedDataVersionTag() === before)
      await Promise.all([me.close(), hub.close()])`
    expect(await runScript(script)).toEqual({ code: 0, stdout: 'true\n', stderr: '' })
  })

  test('by errors', async () => {
    const script = `
      import { Kite, KiteServer } from '${PACKAGE}'
      const written = []
      Object.defineProperty(Error, 'stackTraceLimit', {
        get: () => 10,
        set: (limit) => written.push(limit),
      })
      const hub = new KiteServer()
      const me = new Kite(await hub.listen(0))
      await me.ready()
      written.length = 0
      const { message } = await me.tell('kite.echo', [new Error('a value')])
      console.log(message, written)
      await Promise.all([me.close(), hub.close()])`
    expect(await runScript(script)).toEqual({ code: 0, stdout: 'a value []\n', stderr: '' })
  })
})

describe.skipIf(lacks('curl'))('a request with a body that offers h2c is served', () => {
  test.each([
    ['this Node', process.execPath],
    ['the newest Node', newestNode()],
  ])("on %s, by the gateway and by the app's own routes", async (_, node) => {
    const script = `
      import { createServer } from 'node:http'
      import { Kite, Router } from '${PACKAGE}'
      const app = createServer((request, response) => request.pipe(response))
      await new Promise((listening) => app.listen(0, '127.0.0.1', listening))
      const [own, attached] = [new Router({ gateway: true }), new Router({ gateway: true })]
      await own.listen(0)
      await attached.attach(app, { path: '/mesh' })
      for (const { url } of [own, attached]) await new Kite({ url, name: 'app', methods: { echo: (x) => x } }).ready()
      console.log('ready', own.url, attached.url)`
    const urls = await start(node, ['--input-type=module', '-e', script]).printed(/ready (.*)\n/)
    const [own, attached] = urls.replaceAll('ws:', 'http:').split(' ')
    const body = JSON.stringify(['x'.repeat(100_000)])
    const post = async (url, data) =>
      (await run(findProgram('curl'), ['-sS', '--noproxy', '*', '-m', '5', '--http2', '-d', data, url])).stdout.trim()
    for (const data of ['["hi"]', body]) {
      for (const base of [own, attached]) expect(await post(`${base}/api/app/echo`, data)).toBe(data.slice(1, -1))
      expect(await post(attached.replace('/mesh', '/page'), data)).toBe(data)
    }
  })
})

describe('a loopback router behind a proxy', () => {
  const FORWARDED = { 'X-Forwarded-For': '203.0.113.7' }
  const ping = ({ url }, headers, more) => kite({ url, headers, autoReconnect: false, ...more }).tell('kite.ping')

  async function statusOf(options) {
    const [response] = await once(request({ agent: false, ...options }).end(), 'response')
    return response.resume().statusCode
  }

  test.each([
    ['X-Forwarded-For', '203.0.113.7'],
    ['X-Forwarded-For', '127.0.0.1'],
    ['X-Forwarded-Host', 'mesh.example.com'],
    ['X-Forwarded-Proto', 'https'],
    ['Forwarded', 'for=203.0.113.7'],
    ['X-Real-IP', '203.0.113.7'],
    ['CF-Connecting-IP', '203.0.113.7'],
    ['True-Client-IP', '203.0.113.7'],
    ['Via', '1.1 proxy'],
  ])('is refused with no keys, by %s: %s', async (name, value) => {
    const { message } = await failure(ping(await router(), { [name]: value }))
    expect(message).toMatch(/403.*proxy.*keys.*auth: false.*hosts option/)
  })

  test.each(['/kite/info', '/api', '/console/', '/metrics'])('does not serve %s', async (path) => {
    const hub = await router({ gateway: true, console: true })
    expect([(await get(hub, path)).status, (await get(hub, path, FORWARDED)).status]).toEqual([200, 403])
  })

  test('is refused on an HTTP server with a Unix socket', async () => {
    const socketPath = join(scratchFolder(), 'app.sock')
    await closeAfter(new Router()).attach(await listeningApp(createServer(), socketPath), { path: '/mesh' })
    const status = (headers) => statusOf({ socketPath, path: '/mesh/metrics', headers })
    expect([await status({}), await status(FORWARDED)]).toEqual([200, 403])
  })

  test('is not opened by origins', async () => {
    const hub = await router({ origins: ['https://app.example.com'] })
    const { hostname, port } = new URL(httpUrl(hub, ''))
    const status = (headers) => statusOf({ hostname, port, path: '/metrics', headers })
    expect([await status(FORWARDED), await status({ Host: 'app.example.com' })]).toEqual([403, 403])
  })

  test('serves with keys, or with auth: false', async () => {
    const guarded = await router({ keys })
    const auth = { type: 'token', key: await guarded.issueToken('ada') }
    expect(await ping(guarded, FORWARDED, { auth })).toBe('pong')
    expect(await ping(await router({ auth: false }), FORWARDED)).toBe('pong')
  })

  test('serves under the names in hosts, and no other', async () => {
    const hub = await router({ hosts: ['mesh.example.com'] })
    const naming = (host) => [{ 'X-Forwarded-Host': host }, { Forwarded: `for=203.0.113.7;host="${host}"` }]
    for (const headers of [FORWARDED, ...naming('mesh.example.com:8443')]) expect(await ping(hub, headers)).toBe('pong')
    for (const headers of naming('other.example.com'))
      expect((await failure(ping(hub, headers))).message).toContain('hosts option')
  })
})

describe('the origin of a desktop app', () => {
  const pingFrom = ({ url }, origin, headers) =>
    kite({ transport: new WebSocket(url, { origin, headers }) })
      .tell('kite.ping')
      .catch(({ message }) => message)
  const REFUSED = expect.stringContaining('This Origin is not allowed')

  test.each([
    ['file://', 'file://'],
    ['file:///opt/app/index.html', 'file://'],
    ['app://', 'app://'],
    ['app://./index.html', 'app://.'],
    ['app://bundle', 'app://bundle'],
  ])('can be listed as %s, which admits %s alone', async (listed, origin) => {
    const hub = await server({ origins: [listed] })
    expect(await pingFrom(hub, origin)).toBe('pong')
    for (const other of ['null', 'app://other', 'https://example.com'])
      expect(await pingFrom(hub, other)).toEqual(REFUSED)
  })

  test('is refused unless it is listed', async () => {
    expect(await pingFrom(await server(), 'file://', { Host: 'localhost' })).toEqual(REFUSED)
  })

  test.each(['localhost:3000', 'example.com', 'https://'])('%s is still no origin', (origin) => {
    expect(() => new KiteServer({ origins: [origin] })).toThrow('is not an origin')
  })
})

describe('what can never work is refused at once, with advice', () => {
  test.each([
    ['text', () => 'ws://127.0.0.1:1', 'url option'],
    ['a URL', () => new URL('ws://127.0.0.1:1'), 'url option'],
    ['a number', () => 3210, 'A transport is a socket'],
    ['a class', () => WebSocket, 'Give what it makes'],
    ['a promise', async () => new PassThrough(), 'Await the promise'],
    ['an HTTP server', () => createServer(), 'attach()'],
    ['a WebSocketServer', () => new WebSocketServer({ noServer: true }), 'accept()'],
    ['a MessageChannel', () => new MessageChannel(), 'one port'],
    [
      'an emitter that is no WebSocket',
      () => Object.assign(new EventTarget(), { send() {} }),
      'A transport is a socket',
    ],
    ['web streams', () => new TransformStream(), 'Duplex.from'],
    ['a Readable', () => new Readable({ read() {} }), 'Duplex.from'],
    ['a Writable', () => new Writable(), 'only one way'],
    ['a stream in object mode', () => new PassThrough({ objectMode: true }), 'without objectMode'],
    ['a stream with an encoding', () => new PassThrough({ encoding: 'utf8' }), 'setEncoding'],
    ['a closed stream', () => new PassThrough().destroy(), 'already closed'],
  ])('%s as a transport', (_, make, advice) => {
    expect(() => kite({ transport: make() })).toThrow(advice)
    expect(() => closeAfter(new KiteServer()).accept(make())).toThrow(advice)
  })

  test.each([
    ['tcp://127.0.0.1', 'needs a port, as in tcp://'],
    ['tls://127.0.0.1', 'needs a port, as in tls://'],
    ['dnode://127.0.0.1', 'needs a port'],
    ['ws://127.0.0.1:0', 'the address that listen() gives'],
    ['tcp://127.0.0.1:0', 'the address that listen() gives'],
    ['unix://', 'needs a path'],
    [`unix:///${'long'.repeat(30)}`, '103 bytes'],
    ['dnode://127.0.0.1:1?reply=first', 'error-first or result'],
    ['ftp://127.0.0.1:1', 'the schemes here are ws, wss'],
  ])('the url %s', (url, advice) => {
    expect(() => new Kite({ url, autoConnect: false })).toThrow(advice)
  })
})
