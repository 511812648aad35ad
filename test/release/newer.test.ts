// What is newer than the release, where the other end is the release.
import { describe, expect, test } from 'vitest'
import { failure, listening, next, readyKite, server, until } from '../support/mesh.js'
import { RELEASE, readyKiteOf, VERSIONS } from '../support/release.js'

describe.skipIf(!RELEASE)('a released kite', () => {
  test('gets each new kind of value as the nearest that it knows', async () => {
    const types = { Point: { is: (value) => 'x' in value, encode: ({ x }) => [x], decode: ([x]) => ({ x }) } }
    const { url } = await listening(VERSIONS.released.KiteServer)
    const values = [new URL('https://a.example/'), /a/g, new File(['hi'], 'a.txt'), { x: 1 }]
    const me = await readyKite({ url, types })
    expect(await me.tell('kite.echo', [values])).toEqual(['https://a.example/', '/a/g', Uint8Array.of(104, 105), [1]])
  })

  test('stops dialling when it is sent away', async () => {
    const hub = await server()
    const me = await readyKiteOf('released', { url: hub.url })
    const [refused] = [next(me, 'error'), await hub.connections[0].close({ reconnect: false })]
    expect(await refused).toMatchObject({ type: 'permissionDenied' })
    await until(() => expect(hub.connections).toEqual([]))
    expect(await failure(me.tell('kite.ping'))).toMatchObject({ type: 'permissionDenied' })
  })
})
