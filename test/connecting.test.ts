import { once } from 'node:events'
import { createServer } from 'node:http'
import { Kite, KiteServer } from 'kitemesh'
import { describe, expect, onTestFinished, test, vi } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { Handshake } from '../src/connection/handshake.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, next, range, readyKite, server, until } from './support/mesh.js'
import { runScript } from './support/process.js'
import { freePort, proxy } from './support/proxy.js'
import { rawSocket } from './support/raw.js'

async function httpServer(handler, host = '127.0.0.1') {
  const http = createServer(handler)
  await once(http.listen(0, host), 'listening')
  closeAfter({ close: () => http.close().closeAllConnections() })
  return { http, at: `127.0.0.1:${http.address().port}` }
}

describe('a wrapped socket', () => {
  test('may still be opening, and connect() does nothing', async () => {
    const wrapped = kite({ transport: new WebSocket((await server()).url) })
    wrapped.connect()
    expect(await wrapped.tell('kite.ping')).toBe('pong')
  })

  test("may have been open so long that the other end's greeting has passed", async () => {
    const socket = new WebSocket((await server()).url)
    await once(socket, 'message')
    expect(await kite({ connection: socket }).tell('kite.ping')).toBe('pong')
  })

  test.each(['dials', 'wraps its socket too'])('works on the server side, for a client that %s', async (how) => {
    const { http, at } = await httpServer()
    const accepted = once(new WebSocketServer({ server: http }), 'connection')
    const way = how === 'dials' ? { url: at } : { transport: new WebSocket(`ws://${at}`) }
    const client = kite({ ...way, methods: { side: () => 'client' } })
    const [socket] = await accepted
    await once(socket, 'message')
    const wrapped = kite({ transport: socket, methods: { side: () => 'server' } })
    expect([await client.remote.side(), await wrapped.remote.side()]).toEqual(['server', 'client'])
  })

  test('can be given to a listener', async () => {
    const { http, at } = await httpServer()
    const hub = closeAfter(new KiteServer())
    new WebSocketServer({ server: http }).on('connection', (socket) => hub.accept(socket))
    expect(await kite(at).tell('kite.ping')).toBe('pong')
  })

  test('is refused if closed, and is not reconnected once it closes', async () => {
    const socket = new WebSocket((await server()).url)
    const wrapped = await readyKite({ transport: socket })
    socket.terminate()
    await next(wrapped, 'close')
    expect(await failure(wrapped.tell('kite.ping'))).toMatchObject({ type: 'disconnect', mayHaveRun: false })
    expect(() => new Kite({ transport: socket })).toThrow('already closed')
  })
})

describe('attach', () => {
  test("leaves a server's other routes and upgrades alone", async () => {
    const { http, at } = await httpServer((_, response) => response.end('the app'))
    const hub = closeAfter(new KiteServer()).attach(http, { path: '/mesh' })
    expect((await failure(rawSocket(`ws://${at}/other`))).message).toContain('404')
    new WebSocketServer({ server: http, path: '/other' }).on('connection', (socket) => socket.send('other'))
    expect(hub.url).toBe(`ws://${at}/mesh`)
    expect(await kite(hub.url).tell('kite.ping')).toBe('pong')
    const other = await rawSocket(`ws://${at}/other`)
    await until(() => expect(String(other.received[0])).toBe('other'))
    await hub.close()
    expect(await (await fetch(`http://${at}/mesh`, { headers: { connection: 'close' } })).text()).toBe('the app')
    expect(other.socket.readyState).toBe(WebSocket.OPEN)
  })

  test('refuses a server that is bound beyond loopback, unless auth is set', async () => {
    const { http } = await httpServer(undefined, '0.0.0.0')
    expect(() => new KiteServer().attach(http)).toThrow('no authentication')
  })
})

describe('reconnecting', () => {
  test('calls made before the server is up arrive in order, after authentication, once', async () => {
    const port = await freePort()
    const auth = () => new Promise((resolve) => setTimeout(resolve, 200, { type: 'word', key: 'open' }))
    const client = kite({ url: `127.0.0.1:${port}`, auth })
    const calls = range(3).map((n) => client.remote.note(n))
    expect((await next(client, 'error')).message).toMatch(`127.0.0.1:${port}: the connection was refused`)
    const seen = []
    await server({ auth: () => ({ username: 'ada' }), methods: { note: (n) => seen.push(n) } }, port)
    await Promise.all(calls)
    expect(seen).toEqual([0, 1, 2])
  })

  test('the queue is bounded, and a call that timed out in it is never sent', async () => {
    const note = vi.fn()
    const client = kite({
      url: (await server({ methods: { note } })).url,
      autoConnect: false,
      limits: { calls: 2 },
    })
    const [brief, patient] = [failure(client.tell('note', 'brief', { timeout: 10 })), client.tell('note', 'patient')]
    expect(await failure(client.tell('note', 'extra'))).toMatchObject({ type: 'requestLimitError', mayHaveRun: false })
    expect(await brief).toMatchObject({
      type: 'timeout',
      mayHaveRun: false,
      message: expect.stringContaining('not connected'),
    })
    await client.connect()
    await patient
    expect(note.mock.calls).toEqual([['patient']])
  })

  test('each state event fires once per outage', async () => {
    const wire = await proxy((await server()).url)
    const client = await readyKite(wire.url)
    const events = []
    for (const name of ['open', 'close', 'reconnecting', 'error']) client.on(name, () => events.push(name))
    wire.down()
    await next(client, 'error')
    wire.up()
    await next(client, 'open')
    expect(events).toEqual(['close', 'reconnecting', 'error', 'open'])
  })

  test('disconnect() stops the kite until connect()', async () => {
    const client = await readyKite((await server()).url)
    await client.disconnect()
    expect((await failure(client.tell('kite.ping'))).message).toContain('disconnected')
    await client.connect()
    expect(await client.tell('kite.ping')).toBe('pong')
  })

  test('without autoReconnect a list is tried once through', async () => {
    const dead = `127.0.0.1:${await freePort()}`
    await readyKite({ url: [dead, (await server()).url], autoReconnect: false })
    expect(await failure(kite({ url: dead, autoReconnect: false }).ready())).toMatchObject({ type: 'disconnect' })
  })

  test('ready() gives up after the timeout, with the cause', async () => {
    const error = await failure(kite({ url: `127.0.0.1:${await freePort()}`, timeout: 300 }).ready())
    expect(error.message).toMatch(/Not ready after 300 ms: .* refused/)
  })

  const unreachable = (attempts) => ({
    down: {
      dial() {
        attempts.push(Date.now())
        throw new Error('it is down')
      },
    },
  })

  test('for 200 kites the pauses start within 100 ms, grow, are capped and are spread out', async () => {
    vi.useFakeTimers()
    const all = range(200).map(() => [])
    const kites = all.map((attempts) => kite({ url: 'down://x', transports: unreachable(attempts) }))
    await vi.advanceTimersByTimeAsync(60_000)
    const pauses = all.map((attempts) => attempts.slice(1).map((at, index) => at - attempts[index]))
    for (const each of pauses) {
      expect(each[0]).toBeLessThanOrEqual(100)
      expect(each[5]).toBeGreaterThan(each[2])
      expect(Math.max(...each)).toBeLessThanOrEqual(5000)
    }
    expect(new Set(pauses.map((each) => each[8])).size).toBeGreaterThan(150)
    await Promise.all(kites.map((each) => each.close()))
    expect(vi.getTimerCount()).toBe(0)
  })

  test('giving up emits one event, and rejects the queued calls', async () => {
    const attempts = []
    const client = kite({
      url: 'down://x',
      transports: unreachable(attempts),
      autoReconnect: { maxAttempts: 3, minDelay: 1 },
    })
    const onError = vi.fn()
    client.on('error', onError)
    expect(await failure(client.tell('anything'))).toMatchObject({ type: 'disconnect', mayHaveRun: false })
    expect([attempts.length, onError.mock.calls.length]).toEqual([4, 1])
  })
})

test('a process exits by itself after close(), whatever its kites were doing', async () => {
  const script = `
    import { Kite, KiteServer, Router } from 'kitemesh'
    import { once } from 'node:events'
    const router = new Router()
    const url = await router.listen(0)
    const guarded = new KiteServer({ auth: () => ({ username: 'ada', expiresAt: Date.now() + 600_000 }) })
    const renewing = new Kite({ url: await guarded.listen(0), auth: () => ({ type: 'token', key: 'k' }) })
    const callee = new Kite({ url, name: 'callee', rate: { limit: 1, interval: 600_000 }, methods: { never: () => new Promise(() => {}) } })
    const caller = new Kite({ url, timeout: 600_000 })
    const backingOff = new Kite({ url: '127.0.0.1:${await freePort()}', autoReconnect: { minDelay: 600_000, maxDelay: 600_000 } })
    await Promise.all([renewing.ready(), callee.ready(), once(backingOff, 'error')])
    const peer = caller.peer({ name: 'callee' })
    const calls = Promise.allSettled([peer.tell('never'), peer.tell('never'), backingOff.tell('queued')])
    await peer.tell('kite.heartbeat', [600, () => {}])
    await Promise.all([new Kite(url), renewing, backingOff, caller, callee, guarded, router].map((each) => each.close()))
    console.log((await calls).map(({ reason }) => reason.type).join(), process.getActiveResourcesInfo().includes('Timeout'))`
  expect(await runScript(script)).toEqual({ code: 0, stdout: 'disconnect,disconnect,disconnect false\n', stderr: '' })
})

test('a link that is open keeps nothing of its handshake, at either end', async () => {
  const [handshakes, { hold }] = [[], Handshake.prototype]
  // A spy would keep them alive itself.
  Handshake.prototype.hold = function (link) {
    handshakes.push(new WeakRef(this))
    return hold.call(this, link)
  }
  onTestFinished(() => Object.assign(Handshake.prototype, { hold }))
  const client = await readyKite((await server()).url)
  await until(() => {
    gc()
    expect(handshakes.map((each) => !!each.deref())).toEqual([false, false])
  })
  expect(await client.tell('kite.ping')).toBe('pong')
})
