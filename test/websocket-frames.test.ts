import { once } from 'node:events'
import { afterEach, describe, expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { dialWebSocket, NodeWebSocketLink } from '../transports/websocket/node.js'
import { payloadOf, writeSmall } from '../transports/websocket/small-frames.js'
import { range, until } from './support/mesh.js'

const bytesOf = (size) => Buffer.from(range(size).map((n) => n * 7))
const SIZES = [0, 1, 2, 125, 126, 127, 255, 256, 16_383, 16_384, 70_000]

const sockets = []
afterEach(() => {
  for (const socket of sockets.splice(0)) socket.terminate()
})

/** A link, and a plain socket of `ws` at its other end. */
async function pair(side) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const dialled = new WebSocket(`ws://127.0.0.1:${server.address().port}`)
  const [[accepted]] = await Promise.all([once(server, 'connection'), once(dialled, 'open')])
  server.close()
  sockets.push(dialled, accepted)
  const [own, other] = side === 'accepted' ? [accepted, dialled] : [dialled, accepted]
  const [link, got] = [new NodeWebSocketLink(own, side), []]
  const closed = new Promise((close) => link.start({ message: (message) => got.push(message), drain() {}, close }))
  /** As if the other end's bytes had come in just these chunks. */
  const feed = (...chunks) => chunks.map((chunk) => own._socket.emit('data', Buffer.from(chunk)))
  return { link, own, other, got, closed, feed }
}

function smallFrame(payload, masked) {
  const written = []
  writeSmall({ write: (frame) => written.push(Buffer.from(frame)) }, payload, masked)
  return written[0]
}

describe.each(['accepted', 'dialled'])('a link that was %s', (side) => {
  const frameOf = (payload) => smallFrame(payload, side === 'accepted')

  test('agrees with ws at each size where the frame changes', async () => {
    const { link, other, got } = await pair(side)
    other.on('message', (data) => other.send(data))
    for (const [at, size] of SIZES.entries()) {
      link.send(bytesOf(size))
      await until(() => expect(got[at]).toEqual(bytesOf(size)))
    }
  })

  test('reads a lone small frame without ws, and several in a chunk with it', async () => {
    const { own, got, feed } = await pair(side)
    let events = 0
    own.on('message', () => events++)
    feed(frameOf(bytesOf(10)), Buffer.concat([frameOf(bytesOf(20)), frameOf(bytesOf(30))]))
    expect([got, events]).toEqual([[10, 20, 30].map(bytesOf), 2])
  })

  test('does not take the rest of a message for a frame', async () => {
    const { got, feed } = await pair(side)
    const inner = frameOf(bytesOf(10))
    const mask = side === 'accepted' ? [0, 0, 0, 0] : []
    feed([0x82, inner.length | (mask.length && 0x80), ...mask], inner)
    expect(got).toEqual([inner])
  })

  test.each([
    ['over its limit', () => [frameOf(bytesOf(200))]],
    ['masked the wrong way', () => [smallFrame(bytesOf(10), side !== 'accepted')]],
    ['in the middle of a fragmented message', () => [frameOf(bytesOf(5)).fill(0x02, 0, 1), frameOf(bytesOf(10))]],
  ])('refuses a frame that is %s', async (_, chunks) => {
    const { link, got, closed, feed } = await pair(side)
    link.limit(100)
    feed(...chunks())
    expect(await closed).toBeInstanceOf(Error)
    expect(got).toEqual([])
  })
})

test('a chunk that is cut short anywhere is left as it is', () => {
  const frame = smallFrame(bytesOf(200), true)
  for (const length of range(frame.length)) {
    const chunk = Buffer.from(frame.subarray(0, length))
    expect([payloadOf(chunk, true), chunk]).toEqual([undefined, frame.subarray(0, length)])
  }
})

test.each([
  ['dialled', 100, 200_000],
  ['accepted', 1500, 15_000],
])('messages that wait for a full socket that was %s do not share their memory', async (side, count, size) => {
  const { link, other } = await pair(side)
  const [sent, got] = [range(count).map((n) => Buffer.alloc(size - n, n)), []]
  other.on('message', (data) => got.push(data))
  for (const message of sent) link.send(Buffer.from(message))
  await until(() => expect(got).toHaveLength(sent.length))
  expect(got.filter((data, at) => !data.equals(sent[at]))).toEqual([])
})

test('what one dialled link has read is not changed by the next read, of its own or of another', async () => {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const sentTo = (n) => SIZES.map((size) => Buffer.alloc(size, size + n))
  server.on('connection', async (socket, { url }) => {
    sockets.push(socket)
    for (const message of sentTo(Number(url.slice(1))))
      await new Promise((sent) => socket.send(message, () => setTimeout(sent, 2)))
  })
  const got = range(3).map((n) => {
    const messages = []
    const link = dialWebSocket(`ws://127.0.0.1:${server.address().port}/${n}`, {})
    link.start({ message: (message) => messages.push(message), drain() {}, close() {} })
    return messages
  })
  await until(() => expect(got.flat()).toHaveLength(3 * SIZES.length))
  server.close()
  expect(got).toEqual(range(3).map(sentTo))
})

test('when many hang up together, their sockets are taken down over several passes, and all of them', async () => {
  const pairs = await Promise.all(range(80).map(() => pair('accepted')))
  const closing = () => pairs.filter(({ own }) => own.readyState !== WebSocket.OPEN).length
  for (const { own } of pairs) own._socket.emit('end')
  expect(closing()).toBe(32)
  await until(() => expect(closing()).toBe(80))
})
