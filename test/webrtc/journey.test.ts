import { Kite } from 'kitemesh'
import { webrtc } from 'kitemesh/webrtc'
import { describe, expect, test } from 'vitest'
import { closeAfter } from '../support/leaks.js'
import { router, until } from '../support/mesh.js'
import { routerProcess } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { helpers, native, useIsolatedChromium } from '../support/webrtc.js'

// These two run in Node or in a tab, so they use nothing from outside themselves.
function callee({ Kite, upgrade }, url) {
  let runs = 0
  const methods = {
    work: (n) => (n === runs++ ? n : -1),
    async *count() {
      for (let n = 0; ; n++) yield n
    },
    async check(chunks) {
      let size = 0
      for await (const chunk of chunks) for (const byte of chunk) if (byte !== size++ % 251) return -1
      return size
    },
  }
  const kite = new Kite({ url, id: 'callee', methods, upgrade })
  return { ready: () => kite.ready(), close: () => kite.close() }
}

function caller({ Kite, upgrade, peerConnections }, url) {
  const kite = new Kite({ url, upgrade, timeout: 60_000 })
  const peer = kite.peer('callee')
  const state = { calls: 0, wrong: 0, transports: [], stop: false }
  const running = (async () => {
    const stream = await peer.remote.count()
    state.transports.push(peer.connections[0].transport)
    peer.connections[0].on('transport', (name) => state.transports.push(name))
    while (!state.stop) {
      const batch = Array.from({ length: 50 }, () => [state.calls, peer.remote.work(state.calls++), stream.next()])
      for (const [n, result, item] of batch) if ((await result) !== n || (await item).value !== n) state.wrong++
      await new Promise((resolve) => setTimeout(resolve, 5))
    }
    await stream.return()
  })()
  return {
    state: () => state,
    killChannel: () => peerConnections.at(-1).close(),
    upload(size) {
      const chunk = Uint8Array.from({ length: 251 * 1000 }, (_, at) => at % 251)
      return peer.remote.check(new Blob(Array(size / chunk.length).fill(chunk)).stream())
    },
    async close() {
      state.stop = true
      await running
      await kite.close()
    },
  }
}

describe.skipIf(!native || lacks('chromium'))('a session with calls and a stream in flight', () => {
  const openTab = useIsolatedChromium()
  const places = {
    async Node(role, url) {
      const peerConnections = [{ close: () => helpers().at(-1).kill('SIGKILL') }]
      const made = closeAfter(role({ Kite, upgrade: webrtc({ iceServers: [] }), peerConnections }, url))
      return async (name, arg) => made[name](arg)
    },
    async Chromium(role, url) {
      const tab = await openTab()
      await tab.evaluate(
        `void (made = (${role})({ Kite: kitemesh.Kite, upgrade: kitemesh.webrtc({ iceServers: [] }), peerConnections }, '${url}'))`,
      )
      return (name, arg) => tab.evaluate(([name, arg]) => made[name](arg), [name, arg])
    },
  }

  test.each([
    ['Node', 'Node'],
    ['Chromium', 'Node'],
    ['Chromium', 'Chromium'],
  ])(
    'from %s to %s goes direct, outlives the router, and returns to the relay',
    { timeout: 90_000 },
    async (from, to) => {
      const first = await routerProcess()
      const far = await places[to](callee, first.url)
      await far('ready')
      const near = await places[from](caller, first.url)
      const reaches = (transports) => until(async () => expect((await near('state')).transports).toEqual(transports))
      const goesOn = async () => {
        const { calls } = await near('state')
        await until(async () => expect((await near('state')).calls).toBeGreaterThan(calls + 300))
      }
      await reaches(['relay', 'webrtc'])

      await first.close()
      await goesOn()
      const second = await router({}, first.port)
      await until(() => expect(second.stats().kites).toBe(2))
      // Each new router is asked about the session, which then goes direct again.
      await reaches(['relay', 'webrtc', 'relay', 'webrtc'])
      await until(() => expect(second.stats().circuits).toBe(0))
      const checked = second.stats().relayedBytes
      expect(await near('upload', 50_200_000)).toBe(50_200_000)
      expect(second.stats().relayedBytes).toBe(checked)

      await near('killChannel')
      await reaches(['relay', 'webrtc', 'relay', 'webrtc', 'relay', 'webrtc'])
      await until(() => expect(second.stats().circuits).toBe(0))
      const { relayedBytes } = second.stats()
      await goesOn()
      expect(relayedBytes).toBeGreaterThan(checked)
      expect(second.stats().relayedBytes).toBe(relayedBytes)
      await near('close')
      expect((await near('state')).wrong).toBe(0)
    },
  )
})
