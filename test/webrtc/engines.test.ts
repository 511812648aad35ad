import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test } from 'vitest'
import { canUse } from '../../transports/webrtc/libdatachannel.js'
import { ISOLATED } from '../support/loopback-ice.mjs'
import { readyKite, router, until } from '../support/mesh.js'
import { run, runScript } from '../support/process.js'
import { helpers, native } from '../support/webrtc.js'

test.each([
  [[], true],
  [['stun:a.example', 'stun:b.example:3478', 'stun:c.example'], true],
  [['turn:a.example', 'TURN:[::1]:3478?transport=udp'], true],
  [['turn:a.example', 'turn:b.example', 'turn:c.example'], false],
  [['stun:a.example', 'turn:a.example?transport=tcp'], false],
  [['turns:a.example'], false],
  [['stuns:a.example'], false],
  [['a.example'], false],
])('node-datachannel can use %j: %s', (urls, expected) => {
  expect([canUse([{ urls }]), canUse(urls.map((url) => ({ urls: url })))]).toEqual([expected, expected])
})

const ICE_SERVERS = {
  'node-datachannel': [],
  wrtc: [{ urls: 'turn:127.0.0.1:9?transport=tcp', username: 'ada', credential: 'sesame' }],
}

async function direct(...engines) {
  const { url } = await router()
  const kites = await Promise.all(
    engines.map((engine, at) => readyKite({ url, id: `${at}`, upgrade: webrtc({ iceServers: ICE_SERVERS[engine] }) })),
  )
  await kites[0].peer('1').tell('kite.ping')
  await until(() => expect(kites.map(({ connections }) => connections[0].transport)).toEqual(['webrtc', 'webrtc']))
  return kites
}

describe.skipIf(!native)('the native packages', () => {
  test.each([
    ['node-datachannel', 'wrtc'],
    ['wrtc', 'node-datachannel'],
  ])('%s offers to %s, each in a helper of its own', async (...engines) => {
    const [caller] = await direct(...engines)
    const bytes = Uint8Array.from({ length: 300_000 }, (_, n) => n % 251)
    expect(Buffer.compare(await caller.peer('1').tell('kite.echo', [bytes]), bytes)).toBe(0)
    expect(helpers().map(({ spawnargs }) => spawnargs.at(-2))).toEqual(engines)
  })

  test.skipIf(process.platform === 'win32')('a helper that hangs is ended after its last peer', async () => {
    const kites = await direct('node-datachannel', 'node-datachannel')
    helpers()[0].kill('SIGSTOP')
    await Promise.all(kites.map((kite) => kite.close()))
    await until(() => expect(helpers()).toEqual([]), 20_000)
  })

  test.each([
    ['at once', ''],
    ['once it is direct', "while (kite.connections[0].transport !== 'webrtc') await peer.tell('kite.ping')"],
  ])('a script with unref exits when it ends %s', async (_, then) => {
    const { url } = await router()
    await readyKite({ url, id: 'b', upgrade: webrtc() })
    const outcome = await runScript(`
      import { Kite } from 'kitemesh'
      import { webrtc } from 'kitemesh/webrtc'
      const kite = new Kite({ url: '${url}', id: 'a', unref: true, upgrade: webrtc() })
      const peer = kite.peer('b')
      await peer.tell('kite.ping')
      ${then}
      console.log(await peer.tell('kite.ping'))`)
    expect(outcome).toMatchObject({ code: 0, stdout: 'pong\n' })
  })

  test.skipIf(!ISOLATED)('kites go direct on a machine that has only loopback', async () => {
    const script = `
      import { once } from 'node:events'
      import { Kite, Router } from 'kitemesh'
      import { webrtc } from 'kitemesh/webrtc'
      const url = await new Router().listen(0)
      const [a, b] = ['a', 'b'].map((id) => new Kite({ url, id, upgrade: webrtc() }))
      await b.ready()
      await a.peer('b').tell('kite.ping')
      console.log(...(await once(a.connections[0], 'transport')))
      process.exit()`
    const alone = ['-n', 'sh', '-c', 'PATH=$PATH:/usr/sbin:/sbin; ip link set lo up; exec "$@"', '_']
    const outcome = await run('unshare', [...alone, process.execPath, '--input-type=module', '-e', script])
    expect(outcome).toMatchObject({ code: 0, stdout: 'webrtc\n' })
  })
})
