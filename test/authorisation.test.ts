import { KiteError, method } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { circuitFrame, Op } from '../src/wire/frames.js'
import { pack } from '../src/wire/packed.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { failure, kite, readyKite, router, until } from './support/mesh.js'
import { proxy } from './support/proxy.js'
import { rawSession } from './support/raw.js'

async function guarded(options) {
  const hub = await router({ keys, ...options })
  const as = async (user, more) => kite({ url: hub.url, auth: await kiteKeyOf(hub, user), ...more })
  const handler = vi.fn()
  const look = method(({ identity, authentication, kite }) => ({ identity, authentication, username: kite.username }))
  const adas = await as('ada', { id: 'adas', name: 'math', methods: { handler, look } })
  await adas.ready()
  return { hub, as, handler, adas }
}

test("the callee gets the caller's verified identity through the relay, and never its credentials", async () => {
  const { as } = await guarded()
  const peer = (await as('ada')).peer('adas')
  expect(await peer.remote.look()).toEqual({
    identity: { username: 'ada' },
    authentication: undefined,
    username: 'ada',
  })
  expect(peer.connections[0].identity).toEqual({ username: 'ada' })
})

test('a token from issueToken lets a page in', async () => {
  const { hub } = await guarded()
  const page = kite({ url: hub.url, auth: { type: 'token', key: await hub.issueToken('ada') } })
  expect((await page.peer('adas').remote.look()).identity).toEqual({ username: 'ada', expiresAt: expect.any(Number) })
})

test("a kite neither sees, watches, calls nor gets a token for another user's kites", async () => {
  const { hub, as, handler } = await guarded()
  const bob = await as('bob', { id: 'bobs' })
  const seen = []
  ;(await bob.kontrol.watchKites()).changes.on('register', ({ id }) => seen.push(id))
  await (await as('ada')).ready()
  expect((await bob.kontrol.fetchKites()).map(({ id }) => id)).toEqual(['bobs'])
  expect(await failure(bob.peer('adas').remote.handler())).toMatchObject({ type: 'peerNotFound' })
  expect(await failure(bob.kontrol.getToken({ id: 'adas' }))).toMatchObject({ type: 'peerNotFound' })
  const raw = await rawSession(hub.url, { auth: await kiteKeyOf(hub, 'bob'), unlisted: true })
  raw.socket.send(
    circuitFrame(Op.open, 1, pack({ to: 'adas', kite: { id: 'x', username: 'ada' }, identity: { username: 'ada' } })),
  )
  await until(() => expect(String(Buffer.concat(raw.received))).toContain('peerNotFound'))
  expect(String(Buffer.concat(raw.received))).not.toContain('math')
  expect([seen, handler.mock.calls]).toEqual([['bobs'], []])
})

test("a kite cannot take another's username or id, not even while that one is away", async () => {
  const { hub, as } = await guarded()
  expect((await failure((await as('bob', { username: 'ada' })).ready())).message).toContain(
    'its credentials name "bob"',
  )
  const wire = await proxy(hub.url)
  await (await as('ada', { id: 'away', url: wire.url })).ready()
  wire.down()
  await until(() => expect(hub.stats().kites).toBe(1))
  for (const options of [{ id: 'adas' }, { id: 'away' }, { id: 'adas', register: false }])
    expect(await failure((await as('bob', options)).ready())).toMatchObject({ type: 'permissionDenied' })
})

test('a restarted kite takes its id back from its own half-open link', async () => {
  const { hub, as } = await guarded()
  const wire = await proxy(hub.url)
  await (await as('ada', { id: 'fixed', url: wire.url })).ready()
  wire.silence()
  await (await as('ada', { id: 'fixed', methods: { which: () => 'new' } })).ready()
  expect(await (await as('ada')).peer('fixed').remote.which()).toBe('new')
  wire.down()
})

test.each([
  ['at once', (verdict) => verdict],
  ['later', async (verdict) => verdict],
])('an authorize hook that answers %s widens and narrows access', async (_, answer) => {
  const authorize = ({ action, identity, target }) => {
    if (identity.username === 'banned') throw new KiteError('no', { type: 'permissionDenied' })
    if (identity.username === 'guest') return answer(action !== 'call')
    return answer(identity.username === 'bob' && target.name === 'math' ? true : undefined)
  }
  const { as, handler } = await guarded({ authorize })
  expect((await (await as('bob')).peer({ name: 'math', username: 'ada' }).remote.look()).identity.username).toBe('bob')
  expect(await failure((await as('guest')).peer('adas').remote.handler())).toMatchObject({
    type: 'permissionDenied',
    mayHaveRun: false,
  })
  expect(await failure((await as('eve')).peer('adas').remote.handler())).toMatchObject({ type: 'peerNotFound' })
  expect((await failure((await as('banned')).ready())).message).toContain('may not register')
  expect(handler).not.toHaveBeenCalled()
})

test('a router refuses an identity that names no user', async () => {
  const { url } = await router({ auth: () => ({ role: 'admin' }) })
  expect((await failure(readyKite({ url, auth: { type: 'any', key: '' } }))).message).toContain('with a username')
})
