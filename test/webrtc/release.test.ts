import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test } from 'vitest'
import { EXCHANGES, methodsOf } from '../release/exchanges.js'
import { router, until } from '../support/mesh.js'
import { load, mixes, RELEASE, readyKiteOf } from '../support/release.js'
import { native } from '../support/webrtc.js'

describe.skipIf(!RELEASE || !native)('the release and the current code', () => {
  test.each(mixes(2))('a %s caller and a %s callee go direct, and need the router no more', async (...versions) => {
    const upgrades = { released: load(RELEASE, 'kitemesh/webrtc').webrtc, current: webrtc }
    const hub = await router()
    const [caller, callee] = await Promise.all(
      versions.map((version, at) =>
        readyKiteOf(version, { url: hub.url, id: `${at}`, methods: methodsOf(version), upgrade: upgrades[version]() }),
      ),
    )
    const to = caller.peer(callee.id)
    await to.tell('kite.ping')
    await until(() => {
      const transports = [caller, callee].flatMap(({ connections }) => connections.map(({ transport }) => transport))
      expect(transports).toEqual(['webrtc', 'webrtc'])
    })
    await hub.close()
    for (const exchange of Object.values(EXCHANGES)) await exchange(to, caller)
  })

  test('a released kite hears of no recheck(), and its direct session goes on', async () => {
    let banned = false
    const hub = await router({ auth: ({ key }) => ({ username: 'ada', key }), revoked: () => banned })
    const { webrtc } = load(RELEASE, 'kitemesh/webrtc')
    const make = (id) =>
      readyKiteOf('released', { url: hub.url, id, auth: { type: 'any', key: id }, upgrade: webrtc() })
    const [caller] = [await make('caller'), await make('callee')]
    await caller.peer('callee').tell('kite.ping')
    const [connection] = caller.connections
    await until(() => expect(connection.transport).toBe('webrtc'))
    banned = true
    await hub.recheck()
    expect([hub.connections, await connection.kite.tell('kite.ping')]).toEqual([[], 'pong'])
  })
})
