import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test, vi } from 'vitest'
import { partsOf } from '../../src/kite/kite.js'
import { failure, readyKite, router, until } from '../support/mesh.js'
import { proxy } from '../support/proxy.js'
import { byRole, changing, RIGHTS_METHODS } from '../support/rights.js'
import { native, watchedWrtc } from '../support/webrtc.js'

const lasting = (role) => ({ type: 'role', key: `ada ${role} 600000` })

async function direct(auth, options) {
  const hub = await router({ auth: byRole, ...options })
  const wire = await proxy(hub.url)
  const upgrade = () => webrtc({ wrtc: watchedWrtc() })
  const shared = { id: 'worker', methods: RIGHTS_METHODS, resumeWithin: 1000 }
  const worker = await readyKite({ url: wire.url, auth: lasting('worker'), upgrade: upgrade(), ...shared })
  const me = await readyKite({ url: hub.url, auth, upgrade: upgrade() })
  const peer = me.peer('worker')
  const upgraded = () =>
    until(() =>
      expect([...worker.connections, ...peer.connections].map(({ transport }) => transport)).toEqual([
        'webrtc',
        'webrtc',
      ]),
    )
  expect(await peer.remote.purge()).toBe('purged')
  await upgraded()
  return { hub, url: hub.url, wire, worker, me, peer, upgraded }
}

/** Makes a kite behave as one that will not give up its direct link, whatever its router does. */
const stubborn = (kite) => partsOf(kite).uplink.removeAllListeners('stopped')

describe.skipIf(!native)('over WebRTC', () => {
  test('ctx.identity follows a renewal, and the session stays direct', async () => {
    const mine = changing('admin')
    const { peer, upgraded } = await direct(mine.auth)
    mine.role = 'plain'
    await until(async () => expect((await peer.remote.who()).role).toBe('plain'), 1500)
    expect((await failure(peer.remote.purge())).type).toBe('permissionDenied')
    await upgraded()
  })

  test.each([
    ['goes on', false],
    ['ends for a caller that has been revoked', true],
  ])('after a restart of the router, a direct session %s', async (_, banned) => {
    const { hub, url, worker, me, peer, upgraded } = await direct(lasting('admin'))
    const [before] = worker.connections
    stubborn(me)
    await hub.close()
    await router({ auth: byRole, revoked: ({ identity }) => banned && identity.role === 'admin' }, url)
    if (banned) return until(() => expect(worker.connections).toEqual([]))
    await until(() => expect(worker.stats().resumptions).toBeGreaterThan(0))
    await upgraded()
    expect([await peer.remote.purge(), worker.connections[0] === before]).toEqual(['purged', true])
  })

  test('a recheck counts at a router whose clock is behind that of the last', async () => {
    let banned = false
    const revoked = ({ identity }) => banned && identity.role === 'admin'
    const { hub, url, worker, me, upgraded } = await direct(lasting('admin'), { revoked })
    const clock = vi.spyOn(Date, 'now').mockReturnValue(Date.now() + 60_000)
    const ahead = hub.recheck()
    clock.mockRestore()
    await ahead
    await until(() => expect(worker.stats().resumptions).toBe(1))
    await upgraded()
    await hub.close()
    const behind = await router({ auth: byRole, revoked }, url)
    await until(() => expect(behind.stats().kites).toBe(2))
    await upgraded()
    stubborn(me)
    banned = true
    await behind.recheck()
    await until(() => expect(worker.connections).toEqual([]))
  })

  test('a session survives a recheck that refuses nobody', async () => {
    const { hub, peer, worker, upgraded } = await direct(lasting('admin'))
    const [before] = worker.connections
    await hub.recheck()
    await until(() => expect(worker.stats().resumptions).toBe(1))
    await upgraded()
    expect([await peer.remote.purge(), worker.connections[0] === before]).toEqual(['purged', true])
  })

  test.each([
    ['is connected', false],
    ['was away from its router', true],
  ])('a revoked caller loses a callee that %s', async (_, away) => {
    let banned = false
    const { hub, wire, worker, me } = await direct(lasting('admin'), {
      revoked: ({ identity }) => banned && identity.role === 'admin',
    })
    stubborn(me)
    if (away) wire.down()
    banned = true
    await hub.recheck()
    wire.up()
    await until(() => expect(worker.connections).toEqual([]))
  })
})
