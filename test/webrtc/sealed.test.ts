import { generateKey, sealed } from 'kitemesh/sealed'
import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test, vi } from 'vitest'
import { Port } from '../../src/router/port.js'
import { readyKite, router, until } from '../support/mesh.js'
import { native, watchedWrtc } from '../support/webrtc.js'

/** Moves two kites to WebRTC. Gives the caller, and all that the router passed on. */
async function upgraded(seal) {
  const [{ url }, seen, { pass }] = [await router(), [], Port.prototype]
  vi.spyOn(Port.prototype, 'pass').mockImplementation(function (leg, frame) {
    seen.push(Buffer.from(frame))
    pass.call(this, leg, frame)
  })
  const make = (id) => readyKite({ url, id, seal, upgrade: webrtc({ wrtc: watchedWrtc() }) })
  const [a] = [await make('a'), await make('b')]
  await a.peer('b').tell('kite.ping')
  await until(() => expect(a.connections[0].transport).toBe('webrtc'))
  return { a, relayed: Buffer.concat(seen).toString('latin1') }
}

describe.skipIf(!native)('a session that moves to WebRTC', () => {
  test('shows the router its signals', async () => {
    expect((await upgraded()).relayed).toContain('a=fingerprint')
  })

  test('hides them if it is sealed, and keeps its key', async () => {
    const key = await generateKey()
    const { a, relayed } = await upgraded(sealed({ key, trust: [key.publicKey] }))
    expect([await a.peer('b').tell('kite.echo', 1), a.connections[0].publicKey]).toEqual([1, key.publicKey])
    expect(relayed).not.toMatch(/candidate|fingerprint/)
  })
})
