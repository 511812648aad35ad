import { once } from 'node:events'
import { connect } from 'node:net'
import { KiteError } from 'kitemesh'
import { expect, test } from 'vitest'
import { AT_ONCE } from '../src/util/time.js'
import { failure, never, range, readyKite, router, until } from './support/mesh.js'
import { rawSocket } from './support/raw.js'
import { as } from './support/users.js'

const auth = ({ key }) => {
  if (key === 'wrong') throw new KiteError('No such user', { type: 'authenticationError' })
  return { username: key }
}

test('with the router away, each call to a known peer that times out names the router', async () => {
  const hub = await router()
  const options = { url: hub.url, timeout: 400, resumeWithin: 50 }
  await readyKite({ ...options, id: 'worker', methods: { never } })
  const peer = (await readyKite(options)).peer('worker')
  await peer.tell('kite.ping')
  const lost = failure(peer.remote.never())
  await hub.close()
  await lost
  for (const _ of range(3)) expect((await failure(peer.tell('kite.ping'))).message).toContain(options.url)
})

test('on each of many circuits, both ends are told whose credentials were revoked', { timeout: 120_000 }, async () => {
  let banned
  const hub = await router({ auth, authorize: () => true, revoked: ({ username }) => username === banned })
  const [callees, options] = [[], { methods: { never }, timeout: 0 }]
  for (const _ of range(AT_ONCE + 10)) callees.push(await as(hub, 'bob', options))
  const me = await as(hub, 'ada', options)
  const own = callees.map(({ id }) => failure(me.peer(id).remote.never()))
  await until(() => expect(callees.filter((each) => each.stats().runningCalls)).toHaveLength(callees.length), 45_000)
  const theirs = callees.map((each) => failure(each.peer(me.id).remote.never()))
  await until(() => expect(me.stats().runningCalls).toBe(callees.length), 45_000)
  banned = 'ada'
  await hub.recheck()
  const endings = async (calls) => new Set((await Promise.all(calls)).map(({ message }) => message.split(': ').at(-1)))
  expect([await endings(own), await endings(theirs)]).toEqual([
    new Set(['The credentials have been revoked']),
    new Set(["the other kite's credentials were revoked"]),
  ])
})

test.each([
  [401, 'Authorization: Bearer wrong'],
  [413, 'Authorization: Bearer ada'],
  [415, 'Content-Encoding: unknown'],
])('a client that sends a whole large body before it reads gets its %s', async (status, header) => {
  const hub = await router({ auth, gateway: true, limits: { messageBytes: 1e6 }, logger() {} })
  const [socket, body] = [connect(new URL(hub.url).port, '127.0.0.1').pause(), Buffer.alloc(20e6, ' ')]
  const closed = once(socket, 'close')
  const head = [
    'POST /api/a/b HTTP/1.1',
    'Host: 127.0.0.1',
    'Connection: close',
    `Content-Length: ${body.length}`,
    header,
  ]
  socket.write(`${head.join('\r\n')}\r\n\r\n`)
  expect(await new Promise((resolve) => socket.write(body, resolve))).toBeFalsy()
  expect((await socket.toArray()).join('')).toContain(`HTTP/1.1 ${status}`)
  await closed
})

test('a WebSocket client that is evicted in the middle of a message, and goes on sending, can still read why', async () => {
  const hub = await router({ auth, maxBufferedBytes: 1e6, logger() {} })
  const { socket } = await rawSocket(hub.url)
  const closed = once(socket, 'close')
  socket.pause()
  socket.send(Buffer.alloc(400_000), { fin: false })
  await until(() => expect(hub.stats()).toMatchObject({ handshakes: 0, limitRefusals: { maxBufferedBytes: 1 } }))
  for (const _ of range(3)) await new Promise((resolve) => socket.send(Buffer.alloc(100), { fin: false }, resolve))
  socket.resume()
  expect(String((await closed)[1])).toContain('(maxBufferedBytes)')
})
