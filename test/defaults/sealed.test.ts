import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test, vi } from 'vitest'
import { failure, kite, range, readyKite, router, server, until } from '../support/mesh.js'

const [ada, vault, printer] = await Promise.all(range(3).map(generateKey))
const seal = (key, trust, more) => ({ seal: sealed({ key, trust, ...more }) })
const refusedFor = (text) => ({ type: 'permissionDenied', mayHaveRun: false, message: expect.stringContaining(text) })

test('a sealed kite says nothing of its own to a router, unless it has router: true', async () => {
  const keep = vi.fn()
  const hub = await router({ methods: { keep } })
  const careful = await readyKite({ url: hub.url, ...seal(ada, [vault.publicKey]) })
  for (const said of [
    careful.tell('keep', 'secret'),
    careful.topic('t').publish('secret'),
    careful.topic('t').subscribe(),
  ])
    expect(await failure(said)).toMatchObject(refusedFor('router: true'))
  expect(() => careful.send('keep', 'secret', { strict: true })).toThrow('router: true')
  expect([keep.mock.calls, hub.stats().published]).toEqual([[], 0])

  const willing = kite({ url: hub.url, ...seal(ada, [vault.publicKey], { router: true }) })
  await Promise.all([willing.tell('keep', 'public'), willing.topic('t').publish('public')])
  expect([keep.mock.calls, hub.stats().published]).toEqual([[['public']], 1])
})

describe('a secret goes only to the key that was meant', () => {
  const BY_NAME = { vault: vault.publicKey, printer: [printer.publicKey] }

  async function worker(hub, key, name) {
    const keep = vi.fn(() => name)
    return { keep, kite: await readyKite({ url: hub.url, name, methods: { keep }, ...seal(key, [ada.publicKey]) }) }
  }

  test('a trusted key cannot take the name of another', async () => {
    const hub = await router()
    const impostor = await worker(hub, printer, 'vault')
    const to = kite({ url: hub.url, ...seal(ada, BY_NAME) }).peer({ name: 'vault' })
    expect(await failure(to.tell('keep', 'secret'))).toMatchObject(refusedFor('is not trusted'))
    await worker(hub, vault, 'vault')
    expect(await Promise.all(range(4).map(() => to.tell('keep', 'secret')))).toEqual(range(4).map(() => 'vault'))
    expect(impostor.keep).not.toHaveBeenCalled()
  })

  test('a list of several takes calls, and makes none', async () => {
    const hub = await router()
    const impostor = await worker(hub, printer, 'vault')
    const me = await readyKite({ url: hub.url, ...seal(ada, [vault.publicKey, printer.publicKey]) })
    expect(await failure(me.peer({ name: 'vault' }).tell('keep', 'secret'))).toMatchObject(
      refusedFor('trust: { vault: key'),
    )
    expect(impostor.keep).not.toHaveBeenCalled()
    expect(await impostor.kite.peer(me.id).tell('kite.ping')).toBe('pong')
  })

  /** Has the router answer each lookup of the vault with this kite, under the vault's name. */
  const listAsVault = (hub, liar) =>
    hub.use((ctx, next) =>
      ctx.method === 'getKites' && ctx.args[0].query.name === 'vault'
        ? { kites: [{ kite: { ...liar.getKiteInfo(), name: 'vault' }, methods: ['keep'] }] }
        : next(),
    )

  test.each(['another trusted kite', 'the caller itself'])('a router cannot list %s under that name', async (who) => {
    const hub = await router()
    const other = await worker(hub, printer, 'printer')
    const keep = vi.fn()
    const trust = (publicKey, { name }) => [BY_NAME[name]].flat().includes(publicKey)
    const me = await readyKite({ url: hub.url, methods: { keep }, ...seal(ada, trust) })
    const liar = who === 'the caller itself' ? me : other.kite
    // A session that is open already has no handshake left to fail.
    await me.peer(liar.id).tell('kite.ping')
    listAsVault(hub, liar)
    expect(await failure(me.peer({ name: 'vault' }).tell('keep', 'secret'))).toMatchObject(refusedFor('does not match'))
    expect([keep.mock.calls, other.keep.mock.calls]).toEqual([[], []])
  })

  test('names also bind those who call in', async () => {
    const hub = await server({ name: 'vault', ...seal(vault, { ada: ada.publicKey }) })
    const dial = (name) => readyKite({ url: hub.url, name, ...seal(ada, BY_NAME) })
    await dial('ada')
    expect(await failure(dial('admin'))).toMatchObject(refusedFor('is not trusted'))
    await until(() => expect(hub.connections.map(({ info }) => info.name)).toEqual(['ada']))
  })
})
