import { once } from 'node:events'
import { KiteServer, Router } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { circuitFrame, frame, Op } from '../src/wire/frames.js'
import { pack } from '../src/wire/packed.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, readyKite, relayed, router, server } from './support/mesh.js'
import { rawSession, rawSocket } from './support/raw.js'

const upgrades = (url, options) =>
  rawSocket(url, options).then(
    () => 'accepted',
    (error) => error.message.replace(/\D/g, ''),
  )

test('a bare port binds loopback', async () => {
  expect((await router()).url).toMatch(/^ws:\/\/127\.0\.0\.1:\d+$/)
})

test.each([KiteServer, Router])('with auth left out, a listener refuses any other address (%#)', async (Class) => {
  expect((await failure(new Class({ host: '0.0.0.0' }).listen(0))).message).toContain('no authentication')
  expect((await failure(new Class().listen('ws://[::]:0'))).message).toContain('auth: false')
  expect(await closeAfter(new Class({ host: '0.0.0.0', auth: false })).listen(0)).toMatch(/^ws:/)
})

test('a port that is taken is named', async () => {
  const { url } = await server()
  expect(await failure(new KiteServer().listen(url))).toMatchObject({
    code: 'EADDRINUSE',
    message: expect.stringContaining(url),
  })
})

test('a foreign Origin is refused unless it is listed', async () => {
  const { url } = await server({ origins: ['https://App.example.com/'] })
  for (const origin of ['https://evil.example', 'null', 'http://app.example.com', 'http://127.0.0.1.evil.example'])
    expect(await upgrades(url, { origin }), origin).toBe('403')
  for (const origin of ['https://app.example.com', url.replace('ws', 'http'), 'http://localhost:5173', undefined])
    expect(await upgrades(url, { origin }), origin).toBe('accepted')
})

test('a listener that is open on loopback refuses a foreign Host', async () => {
  const rebound = { origin: 'http://evil.example', headers: { Host: 'evil.example' } }
  expect(await upgrades((await server()).url, rebound)).toBe('403')
  expect(await upgrades((await server()).url, { headers: rebound.headers })).toBe('403')
  expect(await upgrades((await server({ hosts: ['evil.example'] })).url, rebound)).toBe('accepted')
  expect(await upgrades((await server({ auth: () => ({ username: 'a' }) })).url, rebound)).toBe('accepted')
})

describe.each([
  ['before the handshake', rawSocket],
  ['after the handshake', rawSession],
])('%s', (_, connect) => {
  test.each([
    ['text that is not JSON', 'hello', 1002],
    ['an empty message', Buffer.alloc(0), 1002],
    ['an unknown frame', frame(15, 0, 0), 1002],
    ['a circuit frame that is cut short', frame(Op.data, 1, 500), 1002],
    ['a call of the wrong shape', frame(4, 0, 0, pack([1, 'id'])), 1002],
    ['an oversize message', Buffer.alloc(600_000), 1009],
  ])('%s closes that link only', async (_name, message, code) => {
    const { hub, to } = await relayed()
    const raw = await connect(hub.url)
    raw.socket.send(message)
    expect(await raw.closed).toBe(code)
    expect(await to.tell('kite.ping')).toBe('pong')
  })
})

test('rubbish on a circuit ends that circuit, and not the link of the kite that it was sent to', async () => {
  const { hub, callee, to } = await relayed()
  const raw = await rawSession(hub.url)
  raw.socket.send(circuitFrame(Op.open, 1, pack({ to: callee.id })))
  raw.socket.send(circuitFrame(Op.data, 1, Buffer.from('rubbish')))
  raw.socket.send(circuitFrame(Op.open, 3, pack({ to: callee.id })))
  raw.socket.send(circuitFrame(Op.close, 3, Buffer.from([0xc1])))
  await raw.closed
  expect(await to.tell('kite.ping')).toBe('pong')
  expect(callee.stats().resumptions).toBe(0)
})

test('a client cannot open a circuit to a server, with an identity of its own making', async () => {
  const hub = await server()
  const raw = await rawSession(hub.url, { role: 'router' })
  raw.socket.send(circuitFrame(Op.open, 2, pack({ kite: { id: 'x' }, identity: { username: 'root' } })))
  expect(await raw.closed).toBe(1002)
})

test('a link that never finishes its handshake is dropped', async () => {
  const raw = await rawSocket((await server({ limits: { handshakeTimeout: 50 } })).url)
  const [code, reason] = await once(raw.socket, 'close')
  expect([code, String(reason)]).toEqual([1008, 'no handshake within 50 ms (limits.handshakeTimeout)'])
})

test('connections past maxConnections are turned away', async () => {
  const { url } = await server({ maxConnections: 1 })
  const first = await readyKite(url)
  expect(await failure(kite({ url, autoReconnect: false }).ready())).toMatchObject({ type: 'disconnect' })
  expect(await first.tell('kite.ping')).toBe('pong')
})
