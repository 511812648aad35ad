import { request } from 'node:http'
import { describe, expect, test, vi } from 'vitest'
import { refusal } from './support/limits.js'
import { failure, gate, kite, next, range, readyKite, router, server, until } from './support/mesh.js'
import { oldKite } from './support/old.js'

const auth = ({ key }) => ({ username: key })
const named = (key) => ({ auth: { type: 'name', key } })
const as = (hub, key) => readyKite({ url: hub.url, ...named(key) })

/** Gives what makes a request, which in turn gives what hangs up. */
const hangingUp =
  (path, { body } = {}) =>
  (hub) => {
    const options = { method: 'POST', headers: { authorization: 'Bearer eve' }, agent: false }
    const asking = request(new URL(path, hub.url.replace('ws', 'http')), options).on('error', () => {})
    asking.end(body)
    return () => asking.destroy()
  }

describe('logins that are abandoned while a hook checks them', () => {
  const large = { type: 'name', key: 'eve', more: 'x'.repeat(60_000) }
  const WAYS = {
    native(hub) {
      const me = kite({ url: hub.url, auth: large, autoReconnect: false }).on('error', () => {})
      return () => me.close()
    },
    'kite.js'(hub) {
      const me = oldKite(hub.url, 'WebSocket', { auth: large })
      me.tell('getKites', {}).catch(() => {})
      return () => me.disconnect()
    },
    gateway: hangingUp('/api/math/square', { body: 'x'.repeat(60_000) }),
    registration: hangingUp('/register', { body: JSON.stringify({ url: 'ws://127.0.0.1:1', auth: large }) }),
  }

  test.each(Object.keys(WAYS))('are bounded, and keep no ordinary login out: %s', async (way) => {
    const [released, asked] = [gate(), vi.fn(() => released.opened)]
    const slow = ({ key }) => (key === 'eve' ? asked() : { username: key })
    const hub = await router({ auth: slow, gateway: true, maxBufferedBytes: 8e6 })
    const refused = () => hub.stats().limitRefusals.maxBufferedBytes ?? 0
    for (const n of range(40)) {
      const leave = WAYS[way](hub)
      await until(() => expect(asked.mock.calls.length + refused()).toBe(n + 1))
      await leave()
      await until(() => expect(hub.stats().handshakes).toBe(0))
    }
    expect(asked.mock.calls.length).toBeLessThan(35)
    // They count as running calls, which have a third of the 6 MB that is not set aside for pending logins.
    expect(hub.stats().heldBytes).toBeGreaterThan(1.9e6)
    expect(hub.stats().heldBytes).toBeLessThan(2.1e6)
    await as(hub, 'ada')
    released.open()
  })
})

test("questions to the authorize hook about circuits count among their user's lookups", async () => {
  const [released, asked] = [gate(), vi.fn(() => released.opened)]
  const authorize = ({ action }) => (action === 'call' ? asked() : undefined)
  const hub = await router({ auth, authorize, perUser: { lookups: 4 } })
  const [caller, ...callees] = await Promise.all(range(7).map(() => as(hub, 'eve')))
  const ping = ({ id }) => caller.peer(id).tell('kite.ping')
  const refusals = []
  for (const [n, callee] of callees.entries()) {
    ping(callee).catch(({ message }) => refusals.push(message))
    await until(() => expect(asked.mock.calls.length + refusals.length).toBeGreaterThan(n))
  }
  expect(asked.mock.calls.length).toBeLessThanOrEqual(4)
  expect(refusals.at(-1)).toContain('(perUser.lookups)')
  released.open()
  await until(() => ping(callees.at(-1)))
})

describe('calls that outlive their connections', () => {
  const HEAVY = 'x'.repeat(300_000)
  const CLIENTS = { native: as, 'kite.js': (hub, key) => oldKite(hub.url, 'WebSocket', named(key)) }
  const REFUSED = refusal('maxBufferedBytes')

  /** `leave` has a user start three heavy calls, and go. */
  async function rig(keep, dial = as) {
    const methods = { keep: vi.fn(keep), length: (text) => text.length }
    const hub = await server({ auth, methods, maxBufferedBytes: 8e6 })
    const leave = async (user) => {
      const me = await dial(hub, user)
      const answered = () => me.tell('length', '').catch(() => {})
      await answered()
      for (const _ of range(3)) me.tell('keep', HEAVY).catch(() => {})
      await answered()
      await Promise.all([next(hub, 'disconnect'), me.close ? me.close() : me.disconnect()])
    }
    return { hub, leave, started: () => methods.keep.mock.calls.length }
  }

  test.each(Object.keys(CLIENTS))('are bounded, and a modest user is still served: %s', async (dialect) => {
    const released = gate()
    const { hub, leave, started } = await rig(() => released.opened, CLIENTS[dialect])
    for (const _ of range(15)) await leave('eve')
    expect(started()).toBe(6)
    const [ada, eve] = [await as(hub, 'ada'), await as(hub, 'eve')]
    expect(await failure(eve.tell('length', HEAVY))).toMatchObject({ ...REFUSED, mayHaveRun: false })
    expect(hub.stats().limitRefusals.maxBufferedBytes).toBeGreaterThan(45 - started())
    expect(await ada.tell('length', 'four')).toBe(4)
    released.open()
    await until(() => eve.tell('length', HEAVY))
  })

  test('are bounded for all users together, whose small calls go on', async () => {
    const released = gate()
    const { hub, leave, started } = await rig(() => released.opened)
    for (const n of range(20)) await leave(`user ${n}`)
    expect(started()).toBe(6)
    expect(await (await as(hub, 'ada')).tell('length', 'four')).toBe(4)
    released.open()
  })

  test('count for a minute at most, as a handler may never end', async () => {
    const released = gate()
    const { hub, leave } = await rig(() => released.opened)
    vi.useFakeTimers({ toFake: ['setTimeout', 'clearTimeout'] })
    for (const _ of range(3)) await leave('eve')
    const eve = await as(hub, 'eve')
    expect(await failure(eve.tell('length', HEAVY))).toMatchObject(REFUSED)
    vi.advanceTimersByTime(60_000)
    vi.useRealTimers()
    expect(await eve.tell('length', HEAVY)).toBe(HEAVY.length)
    released.open()
  })
})
