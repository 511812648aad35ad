import { once } from 'node:events'
import { afterEach, describe, expect, test } from 'vitest'
import { WebSocket, WebSocketServer } from 'ws'
import { IncomingSize } from '../transports/websocket/incoming-size.js'
import { dialWebSocket, NodeWebSocketLink } from '../transports/websocket/node.js'
import { range, until } from './support/mesh.js'

const bytesOf = (size) => Buffer.from(range(size).map((n) => n * 7))
const SIZES = [0, 1, 2, 125, 126, 127, 255, 256, 16_383, 16_384, 70_000]

const sockets = []
afterEach(() => {
  for (const socket of sockets.splice(0)) socket.terminate()
})

/** A link, and a plain socket of `ws` at its other end. `raw` is the connection under that other end. */
async function pair(side) {
  const server = new WebSocketServer({ host: '127.0.0.1', port: 0 })
  await once(server, 'listening')
  const dialled = new WebSocket(`ws://127.0.0.1:${server.address().port}`)
  let link = side === 'dialled' && new NodeWebSocketLink(dialled)
  const [[accepted, request], [response]] = await Promise.all([once(server, 'connection'), once(dialled, 'upgrade')])
  server.close()
  sockets.push(dialled, accepted)
  link ||= new NodeWebSocketLink(accepted, side === 'accepted' ? request.socket : undefined)
  const [other, raw] = side === 'dialled' ? [accepted, request.socket] : [dialled, response.socket]
  const [got, grown] = [[], []]
  const closed = new Promise((close) =>
    link.start({ message: (message) => got.push(message), alive: (bytes) => grown.push(bytes), drain() {}, close }),
  )
  return { link, other, raw, got, grown, closed }
}

describe.each(['accepted', 'dialled', 'handed over open'])('a link that was %s', (side) => {
  test('agrees with ws at each size where the frame changes', async () => {
    const { link, other, got } = await pair(side)
    other.on('message', (data) => other.send(data))
    for (const [at, size] of SIZES.entries()) {
      link.send(bytesOf(size))
      await until(() => expect(got[at]).toEqual(bytesOf(size)))
    }
    expect(link.heldBytes).toBe(0)
  })

  test('takes a message at its limit, and none from the first that is over it', async () => {
    const { link, other, got, closed } = await pair(side)
    link.limit(100)
    for (const size of [100, 101, 1]) other.send(bytesOf(size))
    const [code, reason] = await once(other, 'close')
    expect([code, String(reason), got]).toEqual([1009, (await closed).message, [bytesOf(100)]])
    expect(String(reason)).toContain('limit of 100 bytes')
  })

  test('takes a larger message once its limit is raised', async () => {
    const { link, other, got } = await pair(side)
    link.limit(2_000_000)
    other.send(Buffer.alloc(2_000_000))
    await until(() => expect(got.map(({ length }) => length)).toEqual([2_000_000]))
  })
})

describe.each(['accepted', 'dialled'])('a message that is still arriving at a link that was %s', (side) => {
  test('is refused as soon as its header announces too much', async () => {
    const { raw, closed } = await pair(side)
    const mask = side === 'accepted' ? [0, 0, 0, 0] : []
    raw.write(Buffer.from([0x82, 127 | (mask.length && 0x80), 0, 0, 0, 1, 0, 0, 0, 0, ...mask]))
    expect((await closed).message).toContain('linkMessageBytes')
  })

  test('is refused when its fragments add up to too much, though pings come between them', async () => {
    const { link, other, closed } = await pair(side)
    link.limit(100)
    for (const _ of range(3)) {
      other.send(bytesOf(40), { fin: false })
      other.ping()
    }
    expect((await closed).message).toContain('limit of 100 bytes')
  })

  test('shows that the link is alive, and is counted by the memory that its fragments take', async () => {
    const { link, other, got, grown } = await pair(side)
    for (const _ of range(1000)) other.send(bytesOf(1), { fin: false })
    await until(() => expect(link.heldBytes).toBe(257_000))
    expect(grown.reduce((sum, bytes) => sum + bytes)).toBe(257_000)
    other.send(bytesOf(0))
    await until(() => expect([got.length, link.heldBytes]).toEqual([1, 0]))
  })
})

test('the size of a message is known wherever its bytes are cut', () => {
  const whole = [0x82, 126, 1, 0, ...bytesOf(256)]
  const [fragment, ping, unfinished] = [
    [0x02, 0x83, 9, 9, 9, 9, 1, 2, 3],
    [0x89, 1, 0],
    [0x80, 126, 2, 0, 7],
  ]
  const bytes = Uint8Array.from([...whole, ...fragment, ...ping, ...unfinished])
  for (const cut of range(bytes.length)) {
    const size = new IncomingSize()
    for (const chunk of [bytes.subarray(0, cut), bytes.subarray(cut)]) size.push(chunk)
    expect(size.announced).toBe(3 + 512)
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
