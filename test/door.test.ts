import { once } from 'node:events'
import { connect } from 'node:net'
import { describe, expect, test, vi } from 'vitest'
import { networkOf } from '../src/limits/network.js'
import { Door } from '../src/server/door.js'
import { get } from './support/http.js'
import { range, readyKite, router, until } from './support/mesh.js'
import { certificate } from './support/tls.js'

function doorWithLog() {
  const [admitted, turnedAway, reasons] = [[], [], []]
  const door = new Door(10, { hurry() {} }, ({ message }) => reasons.push(message))
  const join = (peerAddress, name = peerAddress) =>
    door.join({ peerAddress, admit: () => admitted.push(name), turnAway: () => turnedAway.push(name) })
  return { door, join, admitted, turnedAway, reasons }
}

const round = () => new Promise((resolve) => setImmediate(resolve))

test('addresses take turns, and each is served in its own order', async () => {
  const { door, join, admitted } = doorWithLog()
  for (const n of range(4)) join('10.0.0.1', n)
  for (const name of ['a', 'b']) join('10.0.0.2', name)
  await until(() => expect(door.crowded).toBe(false))
  expect(admitted).toEqual([0, 'a', 1, 'b', 2, 3])
})

test('it is crowded only once a socket has come in each of 16 rounds', async () => {
  const { door } = doorWithLog()
  const knock = async (rounds) => {
    for (const _ of range(rounds)) await round(door.knock())
    return door.crowded
  }
  expect([await knock(15), await round(), await knock(15), await knock(1)]).toEqual([false, undefined, false, true])
})

test('while more are being accepted, one is let in every 8 ms', async () => {
  let now = 1000
  vi.spyOn(performance, 'now').mockImplementation(() => now)
  const { door, join, admitted } = doorWithLog()
  for (; now < 1024; now++) await round(door.knock(), join('10.0.0.1'))
  expect(admitted).toHaveLength(3)
  await until(() => expect(admitted).toHaveLength(24))
})

test('past 4,096 the oldest of the longest line goes, whoever comes, and closing turns the rest away', () => {
  const { door, join, turnedAway, reasons } = doorWithLog()
  join('10.0.0.2', 'early')
  for (const n of range(4096)) join('10.0.0.1', n)
  join('10.0.0.3', 'late')
  expect([turnedAway, reasons]).toEqual([[0, 1], Array(2).fill(expect.stringContaining('(waitingSockets)'))])
  door.close()
  expect(turnedAway).toHaveLength(4098)
})

test.each([
  ['2001:db8:0:1:a:b:c:d', '2001:db8:0:1::5', true],
  ['2001:db8::1:2:3:4', '2001:db8::9', true],
  ['2001:db8::1:2:3:4:5', '2001:db8::9', false],
  ['2001:db8:0:1::5', '2001:db8:0:2::5', false],
  ['::ffff:10.0.0.1', '::ffff:10.0.0.2', false],
  ['10.0.0.1', '10.0.0.2', false],
])('%s and %s count as one address: %s', (one, other, same) => {
  expect(networkOf(one) === networkOf(other)).toBe(same)
})

describe.each(['ws', 'wss', 'tcp', 'tls'])('%s', (scheme) => {
  test('a crowd that has waited at the door gets in and is served', async () => {
    const { cert, key } = await certificate()
    const hub = await router({ tls: { cert, key } })
    const url = await hub.listen(`${scheme}://127.0.0.1:0`)
    const joined = vi.spyOn(Door.prototype, 'join')
    const crowd = await Promise.all(range(60).map(() => readyKite({ url, tls: { ca: cert }, autoReconnect: false })))
    expect(await Promise.all(crowd.map((each) => each.tell('kite.ping')))).toEqual(Array(60).fill('pong'))
    expect(joined).toHaveBeenCalled()
  })
})

test('HTTP requests that have waited at the door are answered', async () => {
  const hub = await router()
  const joined = vi.spyOn(Door.prototype, 'join')
  const answers = await Promise.all(range(60).map(() => get(hub, '/kite/info')))
  expect(new Set(answers.map(({ status }) => status))).toEqual(new Set([200]))
  expect(joined).toHaveBeenCalled()
})

describe('behind 400 sockets of one address', () => {
  async function crowd() {
    const hub = await router()
    const { port } = new URL(await hub.listen('tcp://127.0.0.1:0'))
    const dial = (localAddress) => connect({ host: '127.0.0.1', port, localAddress }).on('error', () => {})
    return { hub, dial, sockets: range(400).map(() => dial('127.0.0.1')) }
  }

  // Only Linux has a second loopback address by default.
  test.runIf(process.platform === 'linux')('one from another is greeted before most of them', async () => {
    // The door's pause never ends, however slow the machine is.
    vi.spyOn(performance, 'now').mockReturnValue(1000)
    const { dial, sockets } = await crowd()
    const other = dial('127.0.0.2')
    await once(other, 'data')
    expect(sockets.filter(({ bytesRead }) => bytesRead).length).toBeLessThan(200)
    for (const socket of [other, ...sockets]) socket.destroy()
  })

  test('closing the listener closes them all', async () => {
    const joined = vi.spyOn(Door.prototype, 'join')
    const { hub, sockets } = await crowd()
    const closed = sockets.map((socket) => new Promise((resolve) => socket.resume().on('close', resolve)))
    while (joined.mock.calls.length < 50) await round()
    await hub.close()
    expect(await Promise.all(closed)).toHaveLength(400)
  })
})
