import { EventEmitter } from 'node:events'
import { expect, test, vi } from 'vitest'
import { StreamSink } from '../../src/calls/stream-sink.js'
import { RopeEvents } from '../../src/compat/rope-events.js'
import { Guard } from '../../src/connection/guard.js'
import { Callers } from '../../src/gateway/callers.js'
import { RegistryWatcher } from '../../src/kontrol/watcher.js'
import { toBudget } from '../../src/limits/options.js'
import { SendWindow } from '../../src/link/send-window.js'
import { Accounts } from '../../src/server/accounts.js'
import { Lobby } from '../../src/server/lobby.js'
import { MemoryCap } from '../../src/server/memory-cap.js'
import { SESSION_LEVEL, TRUNK_LEVEL } from '../../src/session/pacer.js'
import { Hub } from '../../src/topics/hub.js'
import { Delivery, Inbox } from '../../src/topics/inbox.js'
import { Attempt } from '../../src/upgrade/attempt.js'
import { noop } from '../../src/util/time.js'
import { toMethodNames } from '../../src/wire/description.js'
import { pack, unpack } from '../../src/wire/packed.js'
import { Reader } from '../../src/wire/reader.js'
import { linger } from '../../transports/closing.js'
import { PendingSockets } from '../../transports/pending-sockets.js'
import { parseMessages } from '../../transports/sockjs/frames.js'
import { closeAfter } from '../support/leaks.js'
import { failure, never, range } from '../support/mesh.js'
import { refusal, row, said, throwing } from './limits-page.js'

const HEAP = 3 * 2 ** 32
const accountsOf = (options = {}) => new Accounts(toBudget(options, HEAP), () => 0, noop)
const hubOf = () =>
  closeAfter(new Hub({ history: { messages: 1, maxAge: 1e6 }, bytes: 2 ** 40, later: noop, grew: noop }))
const stalled = { feed: { room: 0, whenRoom: noop } }

test('values weigh what the table says', () => {
  const weight = (value, bytes = pack(value)) => {
    const reader = new Reader(bytes, 0, noop)
    reader.value(8)
    return reader.weight
  }
  const fields = (count) => Object.fromEntries(range(count).map((n) => [`key${n}`, 1]))
  // The lightest of a few shapes, as two keys may share a slot in the table of those that are known.
  const nth = (n) => Math.min(...range(8).map((at) => lastField({ [`first${at}`]: 1, ...fields(n - 2) })))
  const known = (value) => weight(value) && weight(value)
  const lastField = (value) => Math.abs(known({ ...value, last: 1 }) - known(value))
  expect([1, 0.5].map((n) => weight([n]) - weight([]))).toEqual(row('A number in a list'))
  expect([weight('abc') - 3]).toEqual(row('Text'))
  expect([weight([]), weight({})]).toEqual(row('A list, an object'))
  const [shared, later, first, unshared] = row('A field |')
  expect([nth(first), nth(first + 1), weight({ unheardOf: 1 }) - weight({})]).toEqual([shared, later, unshared])
  const [instance, member] = row('Bytes, a `Date`')
  expect(weight(new Uint8Array(5))).toBe(instance + 5)
  for (const value of [new Map([[1, 2]]), new Set([1, 2])])
    expect(weight(value)).toBe(instance + weight([1, 2]) + 2 * member)
  for (const value of [new Date(5), new Error('x')]) expect(weight(value)).toBeGreaterThanOrEqual(instance)
  expect([8, 9].map((kind) => weight(0, Uint8Array.of(0xd6, kind, 0, 0, 0, 1)))).toEqual(row('A function, a stream'))
})

test('before login, what a handshake may decode to follows its size, up to a cap', () => {
  const [times, more, most] = said('decode to # times its size and # more, up to # for a handshake')
  for (const bytes of [1000, 100_000].map((count) => pack(range(count).map(() => new Uint8Array()))))
    expect(() => unpack(bytes)).toThrow(`more than ${Math.min(times * bytes.length + more, most)} bytes`)
})

test("a listener's defaults follow its heap", () => {
  const [most, each] = row('`maxHandshakes`')
  const [maxConnections] = row('`maxConnections`')
  expect(toBudget({}, HEAP)).toMatchObject({ maxBufferedBytes: HEAP / 3, maxHandshakes: most, maxConnections })
  expect(toBudget({ maxBufferedBytes: 40 * each }, HEAP)).toMatchObject({ maxHandshakes: 40, lobbyBytes: 10 * each })
  expect(toBudget({ limits: { messageBytes: 1e6 } }, 1e6).maxBufferedBytes).toBe(5e6)
  expect(toBudget({}, HEAP).perUser.connections).toBe(Infinity)
})

test.each(['circuits', 'watchers', 'lookups', 'subscriptions'])('perUser.%s has its default', (kind) => {
  const share = accountsOf().shareFor({ username: 'ada' }, true)
  for (const _ of range(row(`\`perUser.${kind}\``)[0])) share.take(kind)
  expect(() => share.take(kind)).toThrow(throwing(`perUser.${kind}`))
})

test('all without credentials are one user, and with authentication off each connection is its own', () => {
  const accounts = accountsOf({ perUser: { connections: 1 } })
  for (const guarded of [false, false, true]) accounts.enrol({ guarded, heldBytes: 0 })
  expect(() => accounts.enrol({ guarded: true, heldBytes: 0 })).toThrow(throwing('perUser.connections'))
  expect([accounts.heldBytes / 3]).toEqual(said('and # for each connection'))
})

test('memory is over its cap by a sixteenth at most', async () => {
  const holder = { heldBytes: 0, evict: vi.fn() }
  const cap = new MemoryCap(1600, new Set([holder]), noop)
  while (!holder.evict.mock.calls.length && holder.heldBytes < 3200) {
    holder.heldBytes++
    await cap.grew(1)
  }
  expect(holder.heldBytes).toBeGreaterThan(1600)
  expect(holder.heldBytes).toBeLessThanOrEqual(1700)
})

test.each([
  [7, 'oldest'],
  [8, 0],
])('a newcomer whose address has %i in a full lobby displaces %s', (count, expected) => {
  const evicted = []
  const lobby = new Lobby(
    { guests: count + 1, bytes: Infinity, timeout: 1000 },
    { turns: { hurry: noop }, newcomers: {} },
    noop,
  )
  for (const name of ['oldest', ...range(count + 1)])
    lobby.stay({ peerAddress: typeof name, heldBytes: 0, evict: () => evicted.push(name) })
  expect(evicted).toEqual([expected])
})

test("a user's work waits for a turn after its slice, and that of newcomers does not wait with it", () => {
  let now = 1
  vi.spyOn(performance, 'now').mockImplementation(() => now)
  const { newcomers, strangers, requests } = accountsOf()
  const work = (ms) => {
    if (!strangers.start()) return false
    now += ms
    return strangers.stop() > 0
  }
  expect([said('After # ms of work')[0], 0.1, 0.1].map(work)).toEqual([true, true, false])
  expect([newcomers.start(), requests.start()]).toEqual([true, true])
  for (const clock of [newcomers, requests, strangers]) clock.weigh(1000)
  expect([newcomers.tier, requests.tier, strangers.tier]).toEqual(['guests', 'guests', 'heavy'])
})

test("a topic's message, presence and members are capped", async () => {
  const [hub, [message], [presence], [members]] = [
    hubOf(),
    ...['One message |', 'One presence', 'Members'].map((name) => row(name)),
  ]
  const publish = (size) => hub.publish('a', pack(0), new Uint8Array(size))
  publish(message)
  expect(() => publish(message + 1)).toThrow(throwing('topicMessageBytes', 'tooLarge'))
  const join = (key, size) =>
    hub.subscribe('a', { ...stalled, member: { key, record: [pack(0), new Uint8Array(size)] } })
  expect(await failure(join('first', presence + 1))).toMatchObject(refusal('presenceBytes', 'tooLarge'))
  await join('first', presence)
  for (const n of range(members - 1)) await join(`${n}`, 1)
  expect(await failure(join('last', 1))).toMatchObject(refusal('members'))
})

test('past the cap on topics the oldest with no subscriber are forgotten, and then a new one is refused', async () => {
  const [hub, [cap], bytes] = [hubOf(), row('Topics at one listener'), pack(0)]
  await hub.subscribe('followed', stalled)
  for (const n of range(cap - 1)) hub.publish(`${n}`, bytes, bytes)
  expect(hub.rooms.size).toBe(cap)
  hub.publish('new', bytes, bytes)
  expect(['followed', '0', `${cap / 10 + 1}`].map((name) => hub.rooms.has(name))).toEqual([true, false, true])
  for (let n = 0; hub.rooms.size < cap; n++) hub.publish(`${n}`, bytes, bytes)
  for (const room of hub.rooms.values()) room.join(stalled.feed)
  expect(() => hub.publish('last', bytes, bytes)).toThrow(throwing('topics'))
})

test('a topic keeps only so much for a subscriber that is behind', async () => {
  const [hub, [cap], bytes] = [hubOf(), row('What a topic keeps'), new Uint8Array(100_000)]
  await hub.subscribe('a', stalled)
  for (const _ of range(Math.ceil((2 * cap) / bytes.length))) hub.publish('a', bytes, bytes)
  expect(Math.floor((cap - hub.rooms.get('a').log.bytes) / 101_000)).toBe(0)
})

const [waiting, waitingBytes] = row("Messages that wait for a subscriber's loop")
test.each([
  ['number', waiting, 1],
  ['weight', 16, waitingBytes / 16],
])("past their %s, the older half of the messages for a subscriber's loop go", async (_, count, weight) => {
  const inbox = new Inbox()
  expect(range(count + 1).findIndex((n) => !inbox.push(new Delivery(n, {}, '', n, weight)))).toBe(count)
  expect((await inbox.read()).value.value).toBe(count / 2 + 1)
})

const watcherOn = (connection) => {
  const watch = vi.fn()
  new RegistryWatcher(connection, { later: noop }, { watch }, { show: never }, [])
  return () => watch.mock.calls[0][1](undefined, { info: {}, methods: [] })
}
const ropeOn = (connection) => {
  const events = new RopeEvents({ scopeOf: noop, allows: never })
  events.subscribe(connection, 'node.added')
  return () => events.node('node.added', {})
}
test.each([
  ['watcher', watcherOn],
  ['rope subscriber', ropeOn],
])('a %s that falls too far behind loses its connection', (_, follow) => {
  const close = vi.fn()
  const change = follow({ close, lacks: noop, standing: {} })
  for (const _ of range(row('Changes that wait')[0])) change()
  expect(close).not.toHaveBeenCalled()
  change()
  expect(close.mock.calls).toMatchObject([[refusal('watcherBacklog')]])
})

test('requests that wait on one socket are capped', () => {
  const expel = vi.fn()
  const [sockets, socket] = [new PendingSockets({ enter: noop, expel }), new EventEmitter()]
  for (const _ of range(row('Requests on one HTTP socket')[0])) sockets.serve(socket, new EventEmitter())
  expect(expel).not.toHaveBeenCalled()
  sockets.serve(socket, new EventEmitter())
  expect(expel.mock.calls[0][1].limitName).toBe('pipelinedRequests')
})

test('sockets that linger are capped, and give their places back', () => {
  const socket = () =>
    Object.assign(new EventEmitter(), {
      end: noop,
      unref() {
        return this
      },
    })
  const sockets = range(row('WebSockets that were evicted')[0] + 1).map(socket)
  expect(sockets.map(linger).indexOf(false)).toBe(sockets.length - 1)
  for (const each of sockets) each.emit('close')
  expect(linger(sockets[0])).toBe(true)
  sockets[0].emit('close')
})

test('messages in a SockJS frame, and the methods of a kite, are capped', () => {
  const [[messages], [methods]] = [row('Messages in one SockJS frame'), row('Methods of one kite')]
  const names = (count) => range(count).map(String)
  expect(parseMessages(JSON.stringify(names(messages)))).toHaveLength(messages)
  expect(() => parseMessages(JSON.stringify(names(messages + 1)))).toThrow('too many messages')
  expect(toMethodNames(names(methods))).toHaveLength(methods)
  expect(() => toMethodNames(names(methods + 1))).toThrow(throwing('methods', 'tooLarge'))
})

test.each([
  ['session', SESSION_LEVEL],
  ['link to a router', TRUNK_LEVEL],
])('on a far and wide path, the window of a %s grows to its cap', (_, level) => {
  let now = 0
  const window = new SendWindow(level, () => now)
  for (const _ of range(20)) {
    window.sent(window.size)
    const mark = window.mark()
    now += 200
    window.confirm(mark)
  }
  expect([window.size]).toEqual(row('Bytes under way'))
})

test("a stream's credit has its first value, and grows to its cap", () => {
  let [now, bytes, items] = [0, 0, 0]
  vi.spyOn(performance, 'now').mockImplementation(() => now)
  const sink = new StreamSink((moreBytes, moreItems) => {
    bytes += moreBytes
    items += moreItems
  })
  void sink.read({})
  expect([bytes, items]).toEqual(row("A stream's credit", 0))
  const [mostBytes, mostItems] = row("A stream's credit")
  const [size, most] = [mostBytes / mostItems, [0, 0]]
  for (const _ of range(12)) {
    now += 200
    for (let left = Math.min(items, Math.floor(bytes / size)); left > 0; left--) {
      bytes -= size
      items--
      sink.push(0, size, 0)
      void sink.read({})
      most[0] = Math.max(most[0], bytes)
      most[1] = Math.max(most[1], items)
    }
  }
  expect(most).toEqual([mostBytes, mostItems])
})

test('credentials are capped', async () => {
  const [guard, [cap]] = [new Guard(() => 'ada', noop), row('Credentials, decoded')]
  const show = (size) => guard.authenticate({ type: 'any', key: 'x'.repeat(size) })
  expect(await show(cap - 1024)).toMatchObject({ username: 'ada' })
  await expect(show(cap)).rejects.toThrow('too large')
})

test('WebRTC signals are capped in number and in size', () => {
  const [count, size] = row('WebRTC signals')
  const taken = (signals) => {
    const signal = vi.fn()
    const link = { start: noop, close: noop, send: noop }
    const terms = { initiator: true, timeout: 1000, unref: true }
    const attempt = new Attempt(() => ({ link, signal }), terms, { failed: noop })
    for (const each of signals) attempt.signal(each)
    return [signal.mock.calls.length, attempt.state]
  }
  expect(taken(range(count + 1).map(() => ({})))).toEqual([count, 'over'])
  expect(taken([size - 20, size].map((length) => ({ sdp: 'x'.repeat(length) })))).toEqual([1, 'over'])
})

test('the gateway keeps kites for so many identities, until they are idle', () => {
  vi.useFakeTimers()
  const [[cap], [least, most]] = [row('Identities that the gateway'), said('has been idle for # to # s')]
  const close = vi.fn(async () => {})
  const proxyKite = () => ({ kite: Object.assign(new EventEmitter(), { close, stats: () => ({}) }) })
  const callers = closeAfter(new Callers({ proxyKite }))
  for (const n of range(cap + 1)) callers.for({ username: `${n}` })
  expect(close).toHaveBeenCalledTimes(1)
  vi.advanceTimersByTime(1000 * least - 1)
  callers.for({ username: '1' })
  vi.advanceTimersByTime(1000 * least)
  expect(close).toHaveBeenCalledTimes(1)
  vi.advanceTimersByTime(1000 * (most - 2 * least) + 1)
  expect(close).toHaveBeenCalledTimes(cap + 1)
})
