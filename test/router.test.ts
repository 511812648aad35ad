import { Kontrol, method } from 'kitemesh'
import { expect, test } from 'vitest'
import { closeAfter } from './support/leaks.js'
import { direct, failure, gate, kite, next, range, readyKite, relayed, router, until } from './support/mesh.js'

test('a kite is called by its id or by a query, and the callee sees a connection', async () => {
  const { url } = await router()
  const callee = await readyKite({ url, name: 'math', methods: { square: (x) => x * x } })
  const caller = kite({ url, name: 'me', methods: { whoami: () => 'me' } })
  const reached = next(callee, 'connection')
  expect(await caller.peer(callee.id).remote.square(3)).toBe(9)
  expect(await caller.peer({ name: 'math' }).tell('square', 4)).toBe(16)
  const connection = await reached
  expect(connection).toMatchObject({ transport: 'relay', info: { name: 'me', id: caller.id } })
  expect(await connection.kite.tell('whoami')).toBe('me')
  expect(callee.connections).toEqual([connection])
})

test('a kite that dials is listed, and one that closes is not', async () => {
  const { url } = await router()
  const math = await readyKite({ url, name: 'math', version: '1.2.0', methods: { square() {} } })
  const me = await readyKite({ url, name: 'me' })
  const kontrol = closeAfter(new Kontrol({ url }))
  expect((await kontrol.fetchKites()).map(({ name }) => name)).toEqual(['math', 'me'])
  expect(await me.kontrol.fetchKites({ query: { name: 'math' } })).toEqual([
    { ...math.getKiteInfo(), methods: expect.arrayContaining(['square']) },
  ])
  await math.close()
  expect(await me.kontrol.fetchKites({ query: { name: 'math' } })).toEqual([])
})

test('no match gives peerNotFound with no wait, naming the query, and the same peer works later', async () => {
  const { url } = await router()
  const peer = kite({ url, timeout: 0 }).peer({ name: 'late' })
  const error = await failure(peer.tell('kite.ping'))
  expect(error).toMatchObject({ type: 'peerNotFound', mayHaveRun: false, message: 'No kite matches {"name":"late"}' })
  for (const _ of range(20)) {
    const late = await readyKite({ url, name: 'late' })
    expect(await peer.tell('kite.ping')).toBe('pong')
    await late.close()
    expect(await failure(peer.tell('kite.ping'))).toMatchObject({ mayHaveRun: false })
  }
})

test('a query with only empty fields is refused, not widened to every kite', async () => {
  const me = kite((await router()).url)
  expect(() => me.peer('')).toThrow('empty id')
  expect(() => me.peer({ name: undefined })).toThrow('empty name')
})

test('peer() on a plain server says that there is no router', async () => {
  const { caller } = await direct()
  expect((await failure(caller.peer({ name: 'x' }).tell('a'))).message).toContain('no router or kontrol')
})

test('the router holds nothing per call, and nothing at all once the caller has left', async () => {
  const aborted = gate()
  const wait = method(
    (ctx) => new Promise(() => ctx.signal.addEventListener('abort', () => aborted.open(ctx.signal.reason))),
  )
  const { hub, to, caller, callee } = await relayed({ methods: { wait } })
  const call = failure(to.remote.wait())
  await until(() => expect(callee.stats().runningCalls).toBe(1))
  expect(hub.stats()).toMatchObject({ circuits: 1, runningCalls: 0, pendingCalls: 0 })
  await caller.close()
  await call
  expect(await aborted.opened).toMatchObject({ type: 'disconnect' })
  await until(() => expect(hub.stats()).toMatchObject({ circuits: 0, watchers: 0, kites: 1, callbacks: 0 }))
})

test('an idle circuit closes, and the next call opens another', async () => {
  const { hub, to } = await relayed({}, { idleTimeout: 30 })
  await until(() => expect(hub.stats()).toMatchObject({ circuits: 0, watchers: 0 }))
  expect(await to.tell('kite.ping')).toBe('pong')
})

test('a circuit with a live callback is not idle', async () => {
  const kept = []
  const { to, caller } = await relayed({ methods: { keep: (f) => void kept.push(f) } }, { idleTimeout: 30 })
  await to.remote.keep(() => 'alive')
  const other = caller.peer(caller.id)
  await other.tell('kite.ping')
  await until(() => expect(other.connections).toEqual([]))
  expect(await kept[0]()).toBe('alive')
})

test('a live kite keeps its id against another that asks for it', async () => {
  const { url } = await router()
  await readyKite({ url, id: 'one', methods: { which: () => 'first' } })
  const error = await failure(kite({ url, id: 'one' }).ready())
  expect(error).toMatchObject({
    type: 'permissionDenied',
    message: expect.stringContaining('"one" belongs to another kite'),
  })
  expect(await kite(url).peer('one').remote.which()).toBe('first')
})
