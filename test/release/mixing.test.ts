import { describe, expect, test } from 'vitest'
import { closeAfter } from '../support/leaks.js'
import { listening, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { mixes, RELEASE, readyKiteOf, VERSIONS } from '../support/release.js'
import { EXCHANGES, methodsOf, outlives } from './exchanges.js'

const kiteOf = (version, name, url) => readyKiteOf(version, { url, id: name, name, methods: methodsOf(version) })

const routerOf = (version, options) => listening(VERSIONS[version].Router, options)

/** Two kites that reach each other through the routers at these addresses. */
async function relayed([callerIs, callerUrl], [calleeIs, calleeUrl]) {
  const callee = await kiteOf(calleeIs, 'callee', calleeUrl)
  const caller = await kiteOf(callerIs, 'caller', callerUrl)
  return { caller, callee, to: caller.peer({ name: 'callee' }) }
}

function testExchanges(connect) {
  test.each(Object.keys(EXCHANGES))('%s', async (name) => {
    const { to, caller } = await connect()
    await EXCHANGES[name](to, caller)
  })
}

/** A kite at one address finds, follows and loses kites at another. */
async function discovers([watcherIs, watcherUrl], [workerIs, workerUrl]) {
  const first = await kiteOf(workerIs, 'first', workerUrl)
  const kontrol = closeAfter(new VERSIONS[watcherIs].Kontrol({ url: watcherUrl }))
  const events = []
  const { changes, watcherID } = await kontrol.watchKites({ query: { method: 'square', version: '^1' } })
  changes.on('register', ({ id }) => events.push(`+${id}`)).on('deregister', ({ id }) => events.push(`-${id}`))
  const second = await readyKiteOf(workerIs, { url: workerUrl, id: 'second', name: 'second' })
  second.expose({ square: (x) => x * x })
  await until(() => expect(events).toEqual(['+first', '+second']))
  expect(await kontrol.fetchKites({ query: { name: 'first' } })).toMatchObject([
    { ...first.getKiteInfo(), methods: expect.arrayContaining(Object.keys(methodsOf(workerIs))) },
  ])
  await first.close()
  await until(() => expect(events).toEqual(['+first', '+second', '-first']))
  await kontrol.cancelWatcher(watcherID)
}

describe.skipIf(!RELEASE)('the release and the current code', () => {
  describe.each(mixes(2))('a %s kite and a %s server', (kiteIs, serverIs) => {
    async function direct(where) {
      const callee = await listening(VERSIONS[serverIs].KiteServer, { methods: methodsOf(serverIs) }, where)
      const wire = await proxy(callee.url)
      const caller = await kiteOf(kiteIs, 'caller', wire.url)
      return { caller, callee, wire, to: caller }
    }

    testExchanges(direct)

    test.each(['ws', 'tcp'])('resume when their %s link is cut', async (scheme) => {
      const pair = await direct(`${scheme}://127.0.0.1:0`)
      await outlives(pair.wire.cut, pair)
      expect([pair.caller.stats().resumptions, pair.callee.stats().resumptions]).toEqual([1, 1])
    })
  })

  describe.each(mixes(3))('a %s caller, a %s router and a %s callee', (callerIs, routerIs, calleeIs) => {
    testExchanges(async () => {
      const { url } = await routerOf(routerIs)
      return relayed([callerIs, url], [calleeIs, url])
    })

    test('kites are found and watched', async () => {
      const { url } = await routerOf(routerIs)
      await discovers([callerIs, url], [calleeIs, url])
    })

    test.each(['caller', 'callee'])("resume when the %s's link is cut", async (whose) => {
      const { url } = await routerOf(routerIs)
      const wires = { caller: await proxy(url), callee: await proxy(url) }
      const pair = await relayed([callerIs, wires.caller.url], [calleeIs, wires.callee.url])
      await outlives(wires[whose].cut, pair)
      expect(pair[whose].stats().resumptions).toBeGreaterThan(0)
    })
  })

  describe.each(mixes(2))('a %s router that gives way to a %s one', (firstIs, secondIs) => {
    test.each([...mixes(2), ['released', 'released'], ['current', 'current']])(
      'is outlived by the calls of a %s kite to a %s one',
      async (callerIs, calleeIs) => {
        const [first, second] = [await routerOf(firstIs), await routerOf(secondIs)]
        const wire = await proxy(first.url)
        const urls = [wire.url, second.url]
        await outlives(wire.down, await relayed([callerIs, urls], [calleeIs, urls]))
        expect([first, second].map((router) => router.stats().relayedBytes > 0)).toEqual([true, true])
      },
    )
  })

  describe.skipIf(lacks('nats-server')).each(mixes(2))('a %s and a %s router in one cluster', (nearIs, farIs) => {
    async function cluster() {
      const options = { cluster: (await natsServer()).url, logger() {} }
      const [near, far] = [await routerOf(nearIs, options), await routerOf(farIs, options)]
      await until(() => expect([near.stats().routers, far.stats().routers]).toEqual([2, 2]))
      return { near, far }
    }

    test.each(mixes(2))('carry all that a %s kite does with a %s one', async (callerIs, calleeIs) => {
      const { near, far } = await cluster()
      const { to, caller } = await relayed([callerIs, near.url], [calleeIs, far.url])
      for (const exchange of Object.values(EXCHANGES)) await exchange(to, caller)
    })

    test('share their registry', async () => {
      const { near, far } = await cluster()
      await discovers([nearIs, near.url], [farIs, far.url])
    })

    test('resume a session whose callee moves from one to the other', async () => {
      const { near, far } = await cluster()
      const wire = await proxy(far.url)
      const pair = await relayed([nearIs, near.url], [farIs, [wire.url, near.url]])
      await outlives(wire.down, pair)
      expect(pair.callee.stats().resumptions).toBeGreaterThan(0)
    })
  })
})
