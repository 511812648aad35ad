import { generateKey, sealed } from 'kitemesh/sealed'
import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test, vi } from 'vitest'
import { Port } from '../../src/router/port.js'
import { readyKite, router, until } from '../support/mesh.js'
import { native, watchedWrtc } from '../support/webrtc.js'

describe.skipIf(!native)('a sealed session', () => {
  test('moves to WebRTC, by signals that the router cannot read, and keeps its key', async () => {
    const [{ url }, key, seen, { pass }] = [await router(), await generateKey(), [], Port.prototype]
    vi.spyOn(Port.prototype, 'pass').mockImplementation(function (leg, frame) {
      seen.push(Buffer.from(frame))
      pass.call(this, leg, frame)
    })
    const make = (id) =>
      readyKite({ url, id, seal: sealed({ key, trust: [key.publicKey] }), upgrade: webrtc({ wrtc: watchedWrtc() }) })
    const [a] = [await make('a'), await make('b')]
    await a.peer('b').tell('kite.ping')
    await until(() => expect(a.connections[0].transport).toBe('webrtc'))
    expect([await a.peer('b').tell('kite.echo', 1), a.connections[0].publicKey]).toEqual([1, key.publicKey])
    expect(Buffer.concat(seen).toString('latin1')).not.toMatch(/candidate|fingerprint/)
  })
})
