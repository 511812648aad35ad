import { Kontrol, KontrolServer } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { Registry } from '../src/kontrol/registry.js'
import { Selector } from '../src/kontrol/selector.js'
import { versionMatcher } from '../src/kontrol/version.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, listening, next, range, readyKite, router, server, until } from './support/mesh.js'
import { routerProcess } from './support/process.js'
import { proxy } from './support/proxy.js'

const client = (url) => closeAfter(new Kontrol({ url }))
const ids = async (kontrol, query, who) => (await kontrol.fetchKites({ query, who })).map(({ id }) => id).sort()

async function watching(kontrol, query) {
  const events = []
  const { changes, watcherID } = await kontrol.watchKites({ query })
  changes.on('register', ({ id }) => events.push(`+${id}`)).on('deregister', ({ id }) => events.push(`-${id}`))
  return { events, watcherID, reaches: (expected) => until(() => expect(events).toEqual(expected)) }
}

test('a query takes any subset of the fields, and method', async () => {
  const { url } = await router()
  await readyKite({
    url,
    id: 'a',
    name: 'math',
    version: '1.2.0',
    region: 'eu',
    hostname: 'one',
    methods: { square() {} },
  })
  await readyKite({ url, id: 'b', name: 'math', version: '2.0.0', environment: 'production', username: 'ada' })
  const kontrol = client(url)
  for (const [query, expected] of [
    [{}, ['a', 'b']],
    [{ name: 'math', region: '' }, ['a', 'b']],
    [{ region: 'eu', hostname: 'one' }, ['a']],
    [{ username: 'ada', environment: 'production' }, ['b']],
    [{ id: 'a', name: 'other' }, []],
    [{ method: 'square' }, ['a']],
    [{ version: '^2' }, ['b']],
    [{ name: 'math', version: '>= 1.1, < 2' }, ['a']],
  ])
    expect(await ids(kontrol, query), JSON.stringify(query)).toEqual(expected)
  expect(await failure(kontrol.fetchKite({ query: { name: 'none' } }))).toMatchObject({ type: 'peerNotFound' })
})

test('a mistaken query is an error that names the mistake', async () => {
  const me = kite((await router()).url)
  expect((await failure(me.kontrol.fetchKites({ query: { nmae: 'x' } }))).message).toContain(
    'Unknown query field "nmae"',
  )
  expect((await failure(me.tell('getKites', { query: { nmae: 'x' } }))).message).toContain('Unknown query field "nmae"')
  expect((await failure(me.kontrol.fetchKites({ name: 'x' }))).message).toContain('{ query: { name')
  expect((await failure(me.peer({ version: '>= banana' }).tell('a'))).message).toContain('">= banana" is neither')
  expect(() => me.peer({ nmae: 'x' })).toThrow('"nmae"')
})

test.each([
  ['1.2.0', ['1.2.0'], ['1.2.1']],
  ['^1.1 || 3.x', ['1.9.0', '3.0.1'], ['1.0.9', '2.0.0', 'nightly']],
  ['>= 1.1, < 2', ['1.1.0', '1.9.9'], ['1.0.0', '2.0.0']],
  ['> 1.1, <= 2', ['1.1.1', '2.0.0'], ['1.1.0', '2.0.1']],
  ['~> 1.0', ['1.0.0', '1.2.0'], ['2.0.0', '0.9.0']],
  ['~> 1.0.0', ['1.0.5'], ['1.2.0']],
  ['!= 1.0.0', ['1.0.1'], ['1.0.0']],
  ['nightly', ['nightly'], ['1.0.0']],
])('the version %s', (wanted, admitted, refused) => {
  expect([...admitted, ...refused].filter(versionMatcher(wanted))).toEqual(admitted)
})

test('a lookup by id, name or method reads only the kites that have it', () => {
  const registry = new Registry()
  for (const n of range(1000))
    registry.put({ info: { id: `id${n}`, name: `name${n}` }, methods: [`method${n}`], listed: true, owner: registry })
  const matches = vi.spyOn(Selector.prototype, 'matches')
  for (const query of [{ id: 'id5' }, { name: 'name5' }, { method: 'method5' }])
    expect(registry.find(new Selector(query))).toHaveLength(1)
  expect(matches).toHaveBeenCalledTimes(3)
})

describe('watching', () => {
  test('gives the present matches, then each change, until it is cancelled', async () => {
    const hub = await router()
    const { url } = hub
    const first = await readyKite({ url, id: 'a', methods: { work() {} } })
    const second = await readyKite({ url, id: 'b' })
    const kontrol = client(url)
    const { reaches, events, watcherID } = await watching(kontrol, { method: 'work' })
    second.expose({ work() {} })
    await reaches(['+a', '+b'])
    first.expose({ more() {} })
    await first.close()
    await reaches(['+a', '+b', '-a'])
    await kontrol.cancelWatcher(watcherID)
    await second.close()
    await until(() => expect(hub.stats().watchers).toBe(0))
    expect(events).toHaveLength(3)
  })

  test('has no gap or double for kites that come while it starts, behind a slow hook', async () => {
    const { url } = await router({ authorize: () => new Promise((resolve) => setTimeout(resolve, Math.random() * 5)) })
    const kites = range(30).map(
      (n) => new Promise((resolve) => setTimeout(() => resolve(readyKite({ url, id: `${n}` })), n)),
    )
    const { events } = await watching(client(url), {})
    await Promise.all(kites)
    await until(() =>
      expect(events.toSorted()).toEqual(
        range(30)
          .map((n) => `+${n}`)
          .sort(),
      ),
    )
  })

  test.each([
    ['resumes', 5000],
    ['is lost', 0],
  ])('tells what changed while it was away, when its session %s', async (_, resumeWithin) => {
    const { url } = await router()
    const wire = await proxy(url)
    const [leaving] = await Promise.all(['leaving', 'staying'].map((id) => readyKite({ url, id })))
    const { reaches, events } = await watching(closeAfter(new Kontrol({ url: wire.url, resumeWithin })), {})
    await until(() => expect(events.splice(0).sort()).toEqual(['+leaving', '+staying']))
    wire.down()
    await leaving.close()
    await readyKite({ url, id: 'new' })
    wire.up()
    await reaches(['-leaving', '+new'])
  })

  test.each(['down', 'silence'])(
    'a kite whose link breaks (%s) is dropped without the wait for resumption',
    async (fault) => {
      const { url } = await router({ resumeWithin: 600_000 })
      const wire = await proxy(url)
      await readyKite({ url: wire.url, id: 'a', heartbeat: 200, resumeWithin: 600_000 })
      const { events, reaches } = await watching(client(url), {})
      await reaches(['+a'])
      wire[fault]()
      await until(() => expect(events.slice(0, 2)).toEqual(['+a', '-a']))
    },
  )
})

describe('a server with its own address', () => {
  test.each([
    ['kontrol alone', () => listening(KontrolServer)],
    ['a router', router],
  ])('registers with %s, and is dialled directly by createKite and peer()', async (_, start) => {
    const { url } = await start()
    const math = await server({ name: 'math', kontrol: url, methods: { square: (x) => x * x } })
    const me = kite(url)
    const found = await me.kontrol.fetchKite({ query: { method: 'square' } })
    expect(found).toMatchObject({ id: math.id, url: math.url })
    expect(await closeAfter(me.kontrol.createKite(found)).remote.square(3)).toBe(9)
    const peer = me.peer({ name: 'math' })
    expect([await peer.remote.square(4), peer.connections[0].transport]).toEqual([16, 'websocket'])
    math.expose({ cube() {} })
    await until(async () => expect(await ids(me.kontrol, { method: 'cube' })).toEqual([math.id]))
    await math.close()
    expect(await ids(me.kontrol, { name: 'math' })).toEqual([])
  })

  test('kontrol alone lists only those that give an address', async () => {
    const { url } = await listening(KontrolServer)
    const me = await readyKite({ url, id: 'me' })
    expect(await ids(me.kontrol, {})).toEqual([])
    await me.kontrol.register('localhost:1234')
    expect(await me.kontrol.fetchKite()).toMatchObject({ id: 'me', url: 'ws://localhost:1234' })
    expect((await failure(me.kontrol.register('ws://user:secret@localhost'))).message).toContain(
      'must not hold credentials',
    )
  })
})

test('all register again by themselves after a restart', async () => {
  const first = await routerProcess()
  await server({ id: 'direct', kontrol: first.url })
  const me = await readyKite({ url: first.url, id: 'relayed' })
  await Promise.all([first.close(), next(me, 'close')])
  await router({}, first.port)
  await until(async () => expect(await ids(me.kontrol, {})).toEqual(['direct', 'relayed']))
})

test('with who, a matching kite says which query to answer', async () => {
  const { url } = await router()
  const methods = { kite: { who: ({ user }) => ({ query: { id: user === 'ada' ? 'b' : 'a' } }) } }
  await readyKite({ url, id: 'a', name: 'files', methods })
  await server({ kontrol: url, id: 'b', name: 'files', methods })
  await readyKite({ url, id: 'c', name: 'plain' })
  const kontrol = client(url)
  expect(await ids(kontrol, { name: 'files' }, { user: 'ada' })).toEqual(['b'])
  expect(await ids(kontrol, { id: 'b' }, { user: 'bob' })).toEqual(['a'])
  expect((await failure(ids(kontrol, { name: 'plain' }, {}))).message).toContain('offers kite.who')
})
