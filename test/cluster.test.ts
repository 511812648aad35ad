import { randomBytes } from 'node:crypto'
import { connect } from '@nats-io/transport-node'
import { Kontrol, method, Router } from 'kitemesh'
import { describe, expect, test, vi } from 'vitest'
import { Bus } from '../src/cluster/bus.js'
import { partsOf } from '../src/kite/kite.js'
import { keys, kiteKeyOf } from './support/keys.js'
import { closeAfter } from './support/leaks.js'
import { failure, gate, kite, range, readyKite, router, until } from './support/mesh.js'
import { natsServer } from './support/nats.js'
import { routerProcess } from './support/process.js'
import { lacks } from './support/programs.mjs'
import { freePort, proxy } from './support/proxy.js'

async function mesh(count, { config, cluster, ...options } = {}) {
  const nats = await natsServer(config)
  const hubs = []
  for (const _ of range(count))
    hubs.push(await router({ cluster: { servers: nats.url, ...cluster }, logger() {}, ...options }))
  return { nats, hubs, urls: hubs.map(({ url }) => url) }
}

async function watching(url) {
  const events = []
  const { changes } = await closeAfter(new Kontrol({ url })).watchKites()
  changes.on('register', ({ id }) => events.push(`+${id}`)).on('deregister', ({ id }) => events.push(`-${id}`))
  return events
}

const listed = async (url) => {
  const kontrol = new Kontrol({ url })
  return (await kontrol.fetchKites().finally(() => kontrol.close())).map(({ id }) => id).sort()
}

describe.skipIf(lacks('nats-server'))('routers over NATS', () => {
  test('a kite is reachable from every router as soon as it is ready, and is balanced over and asked who', async () => {
    const { urls } = await mesh(3)
    const callers = await Promise.all(urls.map((url) => readyKite({ url, register: false })))
    for (const n of range(12)) {
      await readyKite({
        url: urls[n % 3],
        id: `w${n}`,
        name: 'worker',
        methods: { n: () => n, 'kite.who': (id) => ({ query: { id } }) },
      })
      expect(await Promise.all(callers.map((caller) => caller.peer(`w${n}`).remote.n()))).toEqual([n, n, n])
    }
    const { remote } = callers[0].peer({ name: 'worker' }, { strategy: 'round-robin' })
    expect(new Set(await Promise.all(range(12).map(() => remote.n()))).size).toBe(12)
    expect(await callers[0].kontrol.fetchKite({ query: { id: 'w1' }, who: 'w5' })).toMatchObject({ id: 'w5' })
  })

  test('identity and authorisation are the same across routers', async () => {
    const { urls, hubs } = await mesh(2, { keys })
    const as = async (user, at, options) => kite({ url: urls[at], auth: await kiteKeyOf(hubs[0], user), ...options })
    await (await as('ada', 0, { id: 'adas', methods: { who: method((ctx) => ctx.identity.username) } })).ready()
    const peer = (await as('ada', 1)).peer('adas')
    expect([await peer.remote.who(), peer.connections[0].identity]).toEqual(['ada', { username: 'ada' }])
    expect(await failure((await as('bob', 1)).peer('adas').remote.who())).toMatchObject({ type: 'peerNotFound' })
    expect(await failure((await as('bob', 1, { id: 'adas' })).ready())).toMatchObject({ type: 'permissionDenied' })
  })

  test('frames go to the one router that needs them, split to max_payload, and ids are never subjects', async () => {
    const { nats, urls } = await mesh(3, { config: 'max_payload: 4096' })
    const spy = await connect({ servers: nats.url })
    closeAfter({ close: () => spy.close() })
    const subjects = new Set()
    spy.subscribe('>', { callback: (_, { subject }) => void subjects.add(subject) })
    await spy.flush()
    const id = 'a.b *.> \r\nPUB x 0'
    await readyKite({ url: urls[0], id, name: '>' })
    const bytes = randomBytes(6_000_000)
    expect((await kite(urls[1]).peer(id).tell('kite.echo', [bytes])).equals(bytes)).toBe(true)
    await spy.flush()
    for (const subject of subjects)
      expect(subject).toMatch(/^kitemesh\.\w+\.(all|[\da-f]{32})\.[\da-f]{32}\.(talk|frames)(-piece)?$/)
    const receivers = [...subjects]
      .filter((subject) => subject.includes('frames'))
      .map((subject) => subject.split('.')[2])
    expect(new Set(receivers).size).toBe(2)
    expect(receivers).not.toContain('all')
  })

  test('two meshes share one NATS, with credentials in the address or the options', async () => {
    const { url } = await natsServer('authorization { user: mesh, password: "p@ss" }')
    const [first, second, other] = await Promise.all(
      [
        url.replace('//', '//mesh:p%40ss@'),
        { servers: [url], user: 'mesh', pass: 'p@ss' },
        { servers: url, user: 'mesh', pass: 'p@ss', mesh: 'de*.>' },
      ].map((cluster) => router({ cluster })),
    )
    await until(() => expect([first, second, other].map((hub) => hub.stats().routers)).toEqual([2, 2, 1]))
    await readyKite({ url: first.url, id: 'one' })
    expect([await listed(second.url), await listed(other.url)]).toEqual([['one'], []])
    expect(() => new Router({ cluster: 'http://localhost' })).toThrow('nats://localhost:4222')
  })

  test('calls run once though NATS loses messages, the last one too', async () => {
    const { urls } = await mesh(2, { cluster: { lease: 1000 } })
    const runs = []
    await readyKite({ url: urls[0], id: 'callee', methods: { work: (n) => runs.push(n) && n } })
    const caller = kite(urls[1])
    await caller.peer('callee').tell('kite.ping')
    const { send } = Bus.prototype
    let doomed
    vi.spyOn(Bus.prototype, 'send').mockImplementation(function (to, topic, bytes) {
      if (!doomed || !Buffer.from(bytes).includes(doomed)) return send.call(this, to, topic, bytes)
      doomed = undefined
      return true
    })
    const { remote } = caller.peer('callee')
    for (const n of [0, 2, 4]) {
      doomed = 'work'
      const lost = remote.work(n)
      // Once a later frame shows the gap. Otherwise nothing follows the one that was lost.
      await (n === 2 ? until(() => expect(doomed).toBeUndefined()) : lost)
      await Promise.all([lost, remote.work(n + 1)])
    }
    expect([runs, caller.stats().resumptions]).toEqual([range(6), 3])
    doomed = 'unheard'
    await readyKite({ url: urls[0], id: 'unheard' })
    expect(await listed(urls[1])).toContain('unheard')
  })

  test('a kite that moves is listed once, and its call goes on, though its old link is half-open', async () => {
    const { urls } = await mesh(3)
    const wire = await proxy(urls[0])
    const events = await watching(urls[2])
    const finish = gate()
    const callee = await readyKite({ url: [wire.url, urls[1]], id: 'mover', methods: { slow: () => finish.opened } })
    const call = kite({ url: urls[0], register: false, heartbeat: 300 }).peer('mover').remote.slow()
    await until(() => expect(callee.stats().runningCalls).toBe(1))
    wire.silence()
    partsOf(callee).uplink.linked.relink('moving')
    finish.open('done')
    expect(await call).toBe('done')
    wire.cut()
    for (const url of urls) expect(await listed(url)).toEqual(['mover'])
    expect(events).toEqual(['+mover'])
  })

  test("a dead router's kites are dropped, with one deregister each, and their callers are told", async () => {
    const { nats, urls } = await mesh(1, { cluster: { lease: 500 } })
    const doomed = await routerProcess(0, { cluster: { servers: nats.url, lease: 500 } })
    const events = await watching(urls[0])
    const options = { url: doomed.url, resumeWithin: 200, methods: { never: () => new Promise(() => {}) } }
    const [a] = [await readyKite({ ...options, id: 'a' }), await readyKite({ ...options, id: 'b' })]
    const call = failure(kite({ url: urls[0], register: false }).peer('a').remote.never())
    await until(() => expect(a.stats().runningCalls).toBe(1))
    await doomed.close()
    expect(await call).toMatchObject({ type: 'disconnect', mayHaveRun: true })
    await until(() => expect(events).toEqual(['+a', '+b', '-a', '-b']))
  })

  test('without NATS local calls work and others fail quickly, and the mesh heals however long that lasts', async () => {
    const port = await freePort()
    const failures = []
    const options = {
      cluster: { servers: `127.0.0.1:${port}`, lease: 300 },
      logger: (_, line) => /Cannot reach/.test(line) && failures.push(line),
      logLevel: 'debug',
    }
    const [first, second] = [await router(options), await router({ ...options, logger() {} })]
    const [near] = await Promise.all([first, second].map(({ url }, at) => readyKite({ url, id: `k${at}` })))
    const me = kite({ url: first.url, timeout: 0, resumeWithin: 100 })
    for (const attempts of [2, 12]) {
      expect(await me.peer(near.id).tell('kite.ping')).toBe('pong')
      await until(async () =>
        expect(await failure(me.peer('k1').tell('kite.ping'))).toMatchObject({ mayHaveRun: false }),
      )
      expect(
        await (await fetch(`${first.url.replace('ws', 'http')}/healthz`, { headers: { connection: 'close' } })).json(),
      ).toEqual({ status: 'ok', cluster: 'down' })
      failures.length = 0
      await until(() => expect(failures.length).toBeGreaterThan(attempts))
      const nats = await natsServer('', port)
      await until(async () => expect(await me.peer('k1').tell('kite.ping')).toBe('pong'))
      await nats.close()
    }
  })

  test('three router processes: a kill, a NATS restart and a pause fail no call, and run none twice', {
    timeout: 90_000,
  }, async () => {
    let nats = await natsServer()
    const hubs = await Promise.all(
      range(3).map(() => routerProcess(0, { cluster: { servers: nats.url, lease: 1000 } })),
    )
    const urls = hubs.map(({ url }) => url)
    const runs = []
    const methods = {
      work: (n) => runs.push(n),
      async *count() {
        for (let n = 0; ; n++) yield n
      },
    }
    await readyKite({ url: [urls[0], urls[1]], id: 'callee', methods })
    const caller = kite({ url: urls[2], id: 'caller', timeout: 30_000 })
    const { remote } = caller.peer('callee')
    const stream = await remote.count()
    let [made, going] = [0, true]
    const lanes = Promise.all(
      range(20).map(async () => {
        while (going) {
          const n = made++
          const [, item] = await Promise.all([remote.work(n), stream.next(), new Promise((go) => setTimeout(go, 5))])
          expect(item.value).toBe(n)
        }
      }),
    )
    const goesOn = () =>
      Promise.race([
        lanes,
        until(
          (
            (mark) => () =>
              expect(made).toBeGreaterThan(mark + 500)
          )(made),
        ),
      ])
    await goesOn()
    await hubs[0].close()
    await goesOn()
    await nats.close()
    nats = await natsServer('', nats.port)
    await goesOn()
    hubs[1].child.kill('SIGSTOP')
    await until(async () => expect(await listed(urls[2])).toEqual(['caller']))
    hubs[1].child.kill('SIGCONT')
    await goesOn()
    going = false
    await lanes
    expect(runs).toEqual(range(made))
    expect(caller.stats().resumptions).toBeGreaterThanOrEqual(3)
    for (const url of urls.slice(1)) await until(async () => expect(await listed(url)).toEqual(['callee', 'caller']))
  })
})
