import { KiteError, method } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test, vi } from 'vitest'
import { auth, login } from '../support/console.js'
import { failure, kite, range, readyKite, router, server, until } from '../support/mesh.js'

const methods = {
  work() {},
  fail() {
    throw new KiteError('no')
  },
}
const DENIED = { type: 'permissionDenied' }

const as = (hub, key, options) => readyKite({ url: hub.url, auth: login(key), ...options })
const callsOf = ({ methods }, wanted) => methods.find(({ name }) => name === wanted)?.buckets.map(({ calls }) => calls)
const total = (counts) => counts.reduce((sum, calls) => sum + calls)

describe("a kite's activity", () => {
  test('is told to its own user and to operators, and to nobody else', async () => {
    const hub = await router({
      auth,
      operators: ['ops'],
      authorize: ({ identity }) => identity.username === 'bob' || undefined,
    })
    const app = await as(hub, 'ada', { id: 'app', methods })
    const [ada, bob, eve, ops] = await Promise.all(
      ['ada', 'bob', 'eve', 'ops'].map((key) => as(hub, key, { name: key })),
    )
    await bob.peer('app').tell('work')
    for (const asker of [ada, ops])
      expect(await asker.tell('kite.activityOf', 'app')).toMatchObject({
        methods: [{ name: 'work' }],
        callers: [{ id: bob.id, name: 'bob', user: 'bob', calls: 1, method: 'work' }],
      })
    expect(await failure(bob.tell('kite.activityOf', 'app'))).toMatchObject(DENIED)
    expect(await failure(bob.peer('app').tell('kite.activity'))).toMatchObject(DENIED)
    const [hidden, absent] = await Promise.all(['app', 'absent'].map((id) => failure(eve.tell('kite.activityOf', id))))
    expect([hidden.type, hidden.message]).toEqual([absent.type, absent.message])
    expect(await failure(ops.tell('kite.activityOf', ''))).toMatchObject({ type: 'argumentError' })
    expect(await failure(ada.tell('kite.overview'))).toMatchObject(DENIED)
    expect(app.canCall('kite.overview') || ada.peer('app').canCall('kite.activity')).toBe(false)
  })

  test('is not told to a server that the kite dialled', async () => {
    const listener = await server()
    await readyKite({ url: listener.url, methods })
    expect(await failure(listener.connections[0].kite.tell('kite.activity'))).toMatchObject(DENIED)
  })

  test('is that of the server, for one that registers its address', async () => {
    const hub = await router()
    const listener = await server({ kontrol: hub.url, methods })
    await kite(listener.url).tell('work')
    expect(total(callsOf(await kite(hub.url).tell('kite.activityOf', listener.getKiteInfo().id), 'work'))).toBe(1)
  })

  test('is kept from the router by a sealed kite, also one that allows plain sessions', async () => {
    const [hub, key] = [await router(), await generateKey()]
    for (const allowPlain of [false, true]) {
      const { id } = await readyKite({
        url: hub.url,
        methods,
        seal: sealed({ key, trust: [key.publicKey], allowPlain }),
      })
      expect(await kite(hub.url).tell('kite.activityOf', id)).toBe(null)
    }
  })

  test('covers five minutes in buckets, while the totals lose nothing', async () => {
    const hub = await router({ heartbeat: 0 })
    const app = await readyKite({ url: hub.url, id: 'app', methods, heartbeat: 0 })
    const caller = await readyKite({ url: hub.url, heartbeat: 0 })
    const peer = caller.peer('app')
    await peer.tell('kite.ping')
    let now = Math.ceil(performance.now() / 10_000) * 10_000
    const clock = vi.spyOn(performance, 'now').mockImplementation(() => now)
    try {
      for (const n of range(40)) {
        now += 10_000
        await Promise.all(range(n + 1).map(() => peer.tell('work')))
      }
      const activity = () => caller.tell('kite.activityOf', 'app')
      expect(callsOf(await activity(), 'work')).toEqual(range(30).map((n) => n + 11))
      now += 290_000
      expect(callsOf(await activity(), 'work')).toEqual([40, ...range(29).map(() => 0)])
      now += 10_000
      expect(await activity()).toMatchObject({ methods: [], callers: [] })
      expect(app.stats().methods.work.calls).toBe(820)
    } finally {
      clock.mockRestore()
    }
  })

  test('names at most 100 methods and 100 callers, those that have left too', async () => {
    const hub = await router()
    const many = Object.fromEntries(range(105).map((n) => [`m${n}`, () => n]))
    const listener = await server({ kontrol: hub.url, methods: many })
    for (const n of range(105)) {
      const caller = kite({ url: listener.url, name: `c${n}` })
      await caller.tell(`m${n}`)
      await caller.close()
    }
    await until(() => expect(listener.connections).toEqual([]))
    const { methods, callers } = await kite(hub.url).tell('kite.activityOf', listener.getKiteInfo().id)
    expect([methods.length, callers.length, callers[0].name, callers.at(-1).name]).toEqual([100, 100, 'c104', 'c5'])
  })

  test('is cleaned by the router, whatever the kite says', async () => {
    const hub = await router()
    const buckets = [
      { end: 10_000, calls: 2, errors: 'x', totalMs: Number.NaN, maxMs: -1 },
      { end: 1e99, calls: 1 },
      null,
    ]
    const told = { now: 5, methods: [{ name: () => {}, buckets }, 7], callers: 'none' }
    await readyKite({ url: hub.url, id: 'odd', methods: { 'kite.activity': method(() => told) } })
    const { methods, callers } = await kite(hub.url).tell('kite.activityOf', 'odd')
    expect([methods.length, methods[0].name, callers]).toEqual([1, '', []])
    expect(methods[0].buckets.at(-1)).toEqual({ calls: 2, errors: 0, totalMs: 0, maxMs: 0 })
  })
})
