import { describe, expect, test } from 'vitest'
import { ISOLATED } from '../support/loopback-ice.mjs'
import { internet, PUBLIC } from '../support/nat.js'
import { lacks } from '../support/programs.mjs'

if (!ISOLATED) console.warn('SKIPPING a suite: NATs need network namespaces, which this system does not allow')

const STUN = { urls: `stun:${PUBLIC}:3478` }
const TURN = { urls: `turn:${PUBLIC}:3478`, username: 'ada@home', credential: 'op/en%+=' }

/** Two kites in two homes. One calls the other until it has moved, or its upgrade has been given up. */
async function call(random, iceServers) {
  const { node, home } = await internet()
  const hub = node(`
    import { Router } from 'kitemesh'
    const router = new Router({ auth: false, host: '${PUBLIC}' })
    process.stdin.on('data', () => console.log('relayed ' + router.stats().relayedBytes))
    console.log(await router.listen(0))`)
  const url = await hub.printed(/ws:\S+/)
  const [first, second] = [await home(1, random), await home(2, random)]
  const kite = (id) => `
    import { Kite } from 'kitemesh'
    import { webrtc } from 'kitemesh/webrtc'
    let failed = false
    const logger = (_, line) => (failed ||= line.startsWith('No direct connection'))
    const upgrade = webrtc(${JSON.stringify({ iceServers, connectTimeout: random && !iceServers[1] ? 4000 : 15_000 })})
    const kite = new Kite({ url: '${url}', id: '${id}', upgrade, logger, timeout: 3000 })`
  await second(`${kite('b')}; await kite.ready(); console.log('ready')`).printed(/ready/)
  const caller = first(`${kite('a')}
    let calls = 0
    for (; !failed && kite.connections[0]?.transport !== 'webrtc'; calls++) {
      await kite.peer('b').tell('kite.ping')
      await new Promise((resolve) => setTimeout(resolve, 20))
    }
    const { length } = await kite.peer('b').tell('kite.echo', new Uint8Array(1e6))
    console.log(JSON.stringify({ transport: kite.connections[0].transport, length, calls }))`)
  const outcome = JSON.parse(await caller.printed(/{"transport.*}/))
  hub.child.stdin.write('\n')
  return { ...outcome, relayed: Number(await hub.printed(/relayed (\d+)\n/)) > 1e6 }
}

describe.skipIf(!ISOLATED || lacks('nft') || lacks('turnserver'))('behind two NATs', () => {
  test('that are ordinary, kites go direct by STUN', async () => {
    expect(await call(false, [STUN])).toMatchObject({ transport: 'webrtc', length: 1e6, relayed: false })
  })

  test('that pick random ports, they use TURN', async () => {
    expect(await call(true, [STUN, TURN])).toMatchObject({ transport: 'webrtc', length: 1e6, relayed: false })
  })

  test('that pick random ports, they use TURN over TCP', async () => {
    const overTcp = { ...TURN, urls: `${TURN.urls}?transport=tcp` }
    expect(await call(true, [STUN, overTcp])).toMatchObject({ transport: 'webrtc', length: 1e6, relayed: false })
  })

  test('that pick random ports, with no TURN, they stay on the relay and no call waits for ICE', async () => {
    // Calls time out sooner than ICE is given up.
    const outcome = await call(true, [STUN])
    expect(outcome).toMatchObject({ transport: 'relay', length: 1e6, relayed: true })
    expect(outcome.calls).toBeGreaterThan(20)
  })
})
