import { randomUUID } from 'node:crypto'
import { once } from 'node:events'
import { createRequire } from 'node:module'
import SimplePeer from 'simple-peer'
import { describe, expect, test } from 'vitest'
import { source } from '#webrtc-helper'
import { nodePlatform } from '../../src/entry/node-platform.js'
import { simplePeerLink } from '../../transports/webrtc/channel.js'
import { helpedPeer } from '../../transports/webrtc/helper.js'
import { conforms } from '../support/conforms.js'
import { closeAfter } from '../support/leaks.js'
import { until } from '../support/mesh.js'
import { native, watchedWrtc } from '../support/webrtc.js'

describe.skipIf(!native)('a simple-peer that is still connecting', () =>
  conforms(() => {
    const options = { wrtc: watchedWrtc(), config: { iceServers: [] }, iceCompleteTimeout: 200 }
    const peers = [new SimplePeer({ ...options, initiator: true }), new SimplePeer(options)]
    for (const at of [0, 1]) peers[at].on('signal', (data) => peers[1 - at].destroyed || peers[1 - at].signal(data))
    return { links: peers.map(nodePlatform.wrap), kill: () => peers[0].destroy() }
  }),
)

function helpedPair() {
  const engine = 'node-datachannel'
  const program = { source, engine, path: createRequire(import.meta.url).resolve(engine) }
  return [true, false].map((initiator) => helpedPeer(program, { initiator, config: { iceServers: [] } }))
}

test.skipIf(!native)("node-datachannel gives an offer's candidates only once it has the answer", async () => {
  const [offerer, answerer] = helpedPair()
  for (const peer of [offerer, answerer]) closeAfter({ close: () => peer.destroy() })
  const [offered, answered] = [[], []]
  offerer.on('signal', (data) => offered.push(data) && answerer.signal(data))
  answerer.on('signal', (data) => answered.push(data))
  await until(() => expect(answered.map(({ type }) => type)).toContain('candidate'))
  expect(offered).toEqual([{ type: 'offer', sdp: expect.not.stringContaining('a=candidate') }])

  for (const data of answered) offerer.signal(data)
  await until(() => expect([offerer.connected, answerer.connected]).toEqual([true, true]))
  await until(() => expect(offered.map(({ type }) => type)).toContain('candidate'))
})

describe.skipIf(!native)('node-datachannel in a helper', () =>
  conforms(() => {
    const peers = helpedPair()
    for (const at of [0, 1]) peers[at].on('signal', (data) => peers[1 - at].signal(data))
    return { links: peers.map(simplePeerLink), kill: () => peers[0].destroy() }
  }),
)

describe.skipIf(!native)('an RTCDataChannel', () =>
  conforms(async () => {
    const { RTCPeerConnection } = watchedWrtc()
    const [first, second] = [0, 1].map(() => new RTCPeerConnection({ iceServers: [] }))
    const label = randomUUID()
    const channels = [first, second].map((each) => each.createDataChannel(label, { negotiated: true, id: 0 }))
    const candidates = new EventTarget()
    const described = once(candidates, 'described')
    for (const [from, to] of [
      [first, second],
      [second, first],
    ])
      from.onicecandidate = ({ candidate }) =>
        candidate && described.then(() => to.addIceCandidate(candidate)).catch(() => {})
    await first.setLocalDescription(await first.createOffer())
    await second.setRemoteDescription(first.localDescription)
    await second.setLocalDescription(await second.createAnswer())
    await first.setRemoteDescription(second.localDescription)
    candidates.dispatchEvent(new Event('described'))
    return {
      links: channels.map(nodePlatform.wrap),
      kill: () => first.close(),
      dispose: () => [first.close(), second.close()],
    }
  }),
)

test.skipIf(!native).each([{ ordered: false }, { maxRetransmits: 0 }, { maxPacketLifeTime: 100 }])(
  'a channel with %j would corrupt the stream, and is refused',
  async (channelConfig) => {
    const wrtc = watchedWrtc()
    const connection = new wrtc.RTCPeerConnection({ iceServers: [] })
    const peer = new SimplePeer({ wrtc, config: { iceServers: [] }, channelConfig, initiator: true })
    for (const transport of [connection.createDataChannel('kite', channelConfig), peer])
      expect(() => nodePlatform.wrap(transport)).toThrow('ordered and reliable')
    connection.close()
    peer.destroy()
  },
)
