import { inspect } from 'node:util'
import { Kite, KiteServer, Kontrol, offer, Router } from 'kitemesh'
import { expect, test } from 'vitest'
import { closeAfter } from './support/leaks.js'
import { listening, readyKite, server } from './support/mesh.js'

const NAMES = 'side endpoint core parts links extend acceptor refusals present host way listening'.split(' ')

const withFields = (Class) =>
  class extends Class {
    constructor(options) {
      super(options)
      for (const name of NAMES) this[name] = 'mine'
    }
  }

test("a subclass's own members collide with nothing inside", async () => {
  const { url } = await listening(withFields(Router))
  await listening(withFields(KiteServer), { name: 'math', kontrol: url, methods: { square: (x) => x * x } })
  const me = closeAfter(new (withFields(Kite))(url))
  const kontrol = closeAfter(new (withFields(Kontrol))(url))
  expect(await me.peer({ name: 'math' }).remote.square(3)).toBe(9)
  expect(await kontrol.fetchKites({ query: { name: 'math' } })).toHaveLength(1)
})

test('a subclass that exposes itself offers the methods that it names, and none of ours', async () => {
  class Service extends KiteServer {
    hello() {}
  }
  const hub = await listening(Service)
  expect(() => hub.expose(hub)).toThrow('offer(')
  const me = await readyKite(hub.expose(offer(hub, ['hello'])).url)
  expect(['hello', 'close', 'emit', 'recheck', 'setApi'].filter((name) => me.canCall(name))).toEqual(['hello'])
})

test('what the application holds shows its public name, and no credentials', async () => {
  const hub = await server({ auth: () => ({ username: 'ada' }) })
  const me = await readyKite({ url: hub.url, auth: { type: 'token', key: 'SECRET' } })
  const things = [me, me.kontrol, me.peer('x'), hub.connections[0], hub.connections[0].kite]
  expect(things.map(({ constructor: { name } }) => name)).toEqual([
    'Kite',
    'Kontrol',
    'Peer',
    'Connection',
    'RemoteKite',
  ])
  expect(inspect([things, hub], { depth: 20 }) + JSON.stringify(things)).not.toContain('SECRET')
})
