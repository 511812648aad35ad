import { describe, expect, test } from 'vitest'
import { addressOf } from '../../src/cluster/far-room.js'
import { pause } from '../../src/util/time.js'
import { failure, kite, range, readyKite, router, until } from '../support/mesh.js'
import { natsCluster, natsServer } from '../support/nats.js'
import { routerProcess } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'
import { listenTo, publishAll } from '../support/topics.js'

const skip = lacks('nats-server') || process.platform === 'win32'

const health = async ({ url }) =>
  (await (await fetch(`${url.replace('ws', 'http')}/healthz`, { headers: { connection: 'close' } })).json()).cluster
const becomes = (hub, state) => until(async () => expect(await health(hub)).toBe(state))
const knows = (hub, routers) => until(() => expect(hub.stats().routers).toBe(routers))

/** A router that keeps the lines that it logs. */
async function logging(cluster, logLevel = 'error') {
  const lines = []
  return [await router({ cluster, logLevel, logger: (_, line) => lines.push(line) }), lines]
}

describe.skipIf(skip)('a router that joins over a slow route', () => {
  test.each([
    ['alone', false],
    ['beside one that answers at once', true],
  ])('knows every kite before it listens, %s', async (_, neighbour) => {
    const [near, far] = await natsCluster(2, { roundTrip: 160 })
    await readyKite({ url: (await router({ cluster: far.url })).url, id: 'far' })
    if (neighbour) await knows(await router({ cluster: near.url }), 2)
    const joined = await router({ cluster: near.url })
    expect(joined.stats().kites).toBe(1)
    expect(await kite(joined.url).peer('far').tell('kite.ping')).toBe('pong')
  })
})

describe.skipIf(skip)('a NATS server in lame-duck mode', () => {
  test.each([0, 40])('is left with nothing lost, doubled or reordered, on routes of %i ms', async (roundTrip) => {
    const config = 'lame_duck_grace_period: 4s, lame_duck_duration: 30s'
    const [lame, , other] = await natsCluster(3, { config, roundTrip })
    const routers = await Promise.all([lame, lame, other].map(({ url }) => logging(url, 'warning')))
    const hubs = routers.map(([hub]) => hub)
    for (const hub of hubs) await knows(hub, 3)
    const ears = await Promise.all(hubs.flatMap((hub) => range(3).map((at) => listenTo(hub, `from${at}`))))
    const runs = []
    await readyKite({ url: hubs[0].url, id: 'callee', methods: { work: (n) => runs.push(n) } })
    const caller = await readyKite({ url: hubs[2].url })
    const { remote } = caller.peer('callee')
    await remote.work(0)
    const pending = []
    let count = 1
    const timer = setInterval(() => {
      const n = count++
      pending.push(remote.work(n), ...hubs.map((hub, at) => hub.topic(`from${at}`).publish(n)))
    }, 2)
    lame.child.kill('SIGUSR2')
    await lame.exited
    clearInterval(timer)
    await Promise.all(pending)
    expect(routers.flatMap(([, lines]) => lines)).toEqual([])
    for (const { hears } of ears) await hears(range(count).slice(1))
    expect([runs, caller.stats().resumptions]).toEqual([range(count), 0])
  })
})

describe.skipIf(skip)('what NATS refuses', () => {
  const users = (permissions = '') =>
    `authorization { users: [{ user: free, password: x }, { user: bound, password: x, permissions: { ${permissions} } }] }`

  async function pair(config) {
    const nats = await natsServer(config)
    const as = (user) => ({ servers: nats.url, user, pass: 'x', lease: 1500 })
    const [free] = await logging(as('free'))
    const [bound, errors] = await logging(as('bound'))
    return { nats, free, bound, errors }
  }

  /** The subjects of the topic `room`. */
  const room = `"kitemesh.*.${addressOf('room')}.>"`

  test('a subscription past max_subscriptions fails, and is made when there is room', async () => {
    // Each router needs two subscriptions of its own.
    const { nats, free, bound, errors } = await pair(`${users()}\nmax_subscriptions: 3`)
    const first = await listenTo(bound, 'first')
    expect(await failure(listenTo(bound))).toMatchObject({ message: expect.stringMatching(/NATS/) })
    expect([await health(bound), errors]).toEqual(['degraded', [expect.stringMatching(/maximum subscriptions/i)]])
    await publishAll(free, [1], 'first').then(() => first.hears([1]))
    // This limit cannot be reloaded.
    await nats.close()
    await natsServer(users(), nats.port)
    await becomes(bound, 'up')
    await knows(free, 2)
    const { heard } = await listenTo(bound)
    await publishAll(free, [2]).then(() => until(() => expect(heard).toContain(2)))
  })

  test('a subscription that is no longer permitted is a gap, and is made again', async () => {
    const { nats, free, bound, errors } = await pair(users())
    const { heard, hears } = await listenTo(kite(bound.url))
    await nats.reload(users(`subscribe: { deny: ${room} }`))
    await hears(['gap'])
    expect([await health(bound), errors]).toEqual(['degraded', [expect.stringMatching(/Permissions Violation/)]])
    await nats.reload(users())
    await becomes(bound, 'up')
    await publishAll(free, [1]).then(() => until(() => expect(heard).toContain(1)))
  })

  test('publishing to a topic fails while it is not permitted, and what was lost is a gap', async () => {
    const { nats, free, bound } = await pair(users(`publish: { deny: ${room} }`))
    const { hears } = await listenTo(free)
    await until(() => failure(publishAll(bound, [1])))
    expect(await health(bound)).toBe('degraded')
    await nats.reload(users())
    await hears(['gap'])
    await publishAll(bound, [2]).then(() => hears(['gap', 2]))
  })

  test.each(['publish', 'subscribe'])('a router that may not %s at all is down until it may', async (action) => {
    const { nats, free, bound } = await pair(users(`${action}: { deny: ">" }`))
    await becomes(bound, 'down')
    await Promise.all([free, bound].map(({ url }, at) => readyKite({ url, id: `k${at}` })))
    await nats.reload(users())
    await becomes(bound, 'up')
    await until(async () => expect(await kite(free.url).peer('k1').tell('kite.ping')).toBe('pong'))
  })

  test('a router that is dropped as a slow consumer comes back, with a gap', async () => {
    const nats = await natsServer('max_pending: 2MB')
    const wire = await proxy(nats.url)
    const [[fast], [slow]] = await Promise.all([nats, wire].map(({ url }) => logging(url)))
    const { heard } = await listenTo(slow)
    wire.stall()
    while (!/Slow Consumer/.test(nats.stderr)) await publishAll(fast, ['x'.repeat(500_000)])
    wire.unstall()
    await until(() => expect(heard.includes('gap')).toBe(true))
    await publishAll(fast, [1]).then(() => until(() => expect(heard.includes(1)).toBe(true)))
  })
})

describe.skipIf(skip)('the kites of a router that has gone', () => {
  async function mesh(options) {
    const cluster = { servers: (await natsServer()).url, lease: 500 }
    const living = await router({ cluster, logger() {} })
    return { living, going: await routerProcess(0, { cluster, ...options }) }
  }

  test.each(['SIGKILL', 'SIGSTOP'])('are waited for after its lease, following %s', async (signal) => {
    const { living, going } = await mesh()
    const wire = await proxy(living.url)
    wire.down()
    await readyKite({ url: [going.url, wire.url], id: 'worker', methods: { work() {} } })
    going.child.kill(signal)
    await knows(living, 1)
    const caller = await readyKite({ url: living.url, register: false, timeout: 20_000 })
    const call = caller.peer('worker').tell('kite.ping')
    await Promise.race([call, pause(500)])
    wire.up()
    expect(await call).toBe('pong')
  })

  test('are waited for longer than a lease after its goodbye', async () => {
    const cluster = { servers: (await natsServer()).url, lease: 300 }
    const [living, going] = [await router({ cluster }), await router({ cluster })]
    const wire = await proxy(living.url)
    wire.down()
    await readyKite({ url: [going.url, wire.url], id: 'worker' })
    await going.close()
    const call = kite(living.url).peer('worker').tell('kite.ping')
    await Promise.race([call, pause(3 * cluster.lease)])
    wire.up()
    expect(await call).toBe('pong')
  })

  test('are given up after its resumeWithin', async () => {
    const { living, going } = await mesh({ resumeWithin: 1000 })
    await readyKite({ url: going.url, id: 'worker' })
    await going.close()
    await knows(living, 1)
    expect(await failure(kite(living.url).peer('worker').tell('kite.ping'))).toMatchObject({ type: 'peerNotFound' })
  })

  test('come back with it when it thaws, and so do its members', async () => {
    const { living, going } = await mesh()
    await listenTo(await readyKite({ url: going.url, id: 'worker' }), 'room', { presence: 'W' })
    const { heard, hears } = await listenTo(living)
    going.child.kill('SIGSTOP')
    await hears(['leave W', 'gap'])
    const call = kite(living.url).peer('worker').tell('kite.ping')
    await Promise.race([call, pause(500)])
    going.child.kill('SIGCONT')
    expect(await call).toBe('pong')
    await until(() => expect(heard).toContain('join W'))
  })
})
