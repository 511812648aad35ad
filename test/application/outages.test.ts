import { follow, Kite, KiteServer, method } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { Clock } from '../simulation/clock.js'
import { Network } from '../simulation/network.js'
import {
  collect,
  direct,
  failure,
  kite,
  next,
  PATHS,
  range,
  readyKite,
  router,
  server,
  until,
} from '../support/mesh.js'
import { runScript, startScript } from '../support/process.js'
import { freePort, proxy } from '../support/proxy.js'
import { seeded } from '../support/seeded.js'

function record(emitter, name) {
  const seen = []
  emitter.on(name, (value) => seen.push(value))
  return seen
}

test('a kite and its connection say how they stand', async () => {
  const hub = await server()
  const wire = await proxy(hub.url)
  const me = kite({ url: wire.url, autoConnect: false })
  const [first, states] = [me.state, record(me, 'state')]
  await me.connect()
  const [connection] = hub.connections
  const theirs = record(connection, 'state')
  wire.cut()
  await next(me, 'open')
  await me.close()
  await until(() => expect(connection.state).toBe('closed'))
  expect([first, ...states]).toEqual(['closed', 'connecting', 'open', 'reconnecting', 'open', 'closed'])
  expect(theirs).toEqual(['suspended', 'open', 'closed'])
})

describe.each(PATHS)('%s', (_, connect) => {
  test('a session that ends for good is a disconnect', async () => {
    const { callee, caller } = await connect()
    const [connection] = caller.connections
    const [ended] = [next(caller, 'disconnect'), await callee.close()]
    expect(await ended).toBe(connection)
  })

  test('a kite that is sent away fails with permissionDenied, and follow does not bring it back', async () => {
    const lines = method(async function* ({ connection }) {
      yield 1
      await connection.close({ reconnect: false })
    })
    const { to } = await connect({ methods: { lines } })
    expect(await failure(collect(follow(() => to.remote.lines())))).toMatchObject({ type: 'permissionDenied' })
  })
})

test.each([false, true])('a kite that is sent away stops dialling, though it was cut off: %s', async (cut) => {
  const hub = await server()
  const wire = await proxy(hub.url)
  const me = await readyKite(wire.url)
  const [connection] = hub.connections
  if (cut) await Promise.all([next(connection, 'state'), wire.down()])
  await connection.close({ reconnect: false })
  wire.up()
  await until(() => expect(me.state).toBe('closed'))
  expect(await failure(me.tell('kite.ping'))).toMatchObject({ type: 'permissionDenied' })
  await me.connect()
})

test('an outage that outlasts resumeWithin names the option', async () => {
  const wire = await proxy((await server({ methods: { lines: () => new ReadableStream() } })).url)
  const stream = await kite({ url: wire.url, resumeWithin: 50 }).remote.lines()
  wire.down()
  expect((await failure(stream.next())).message).toContain('resumeWithin')
})

describe('follow', () => {
  test.each(['cut', 'silent'])('loses and doubles nothing over 20 s in which the link is %s', async (how) => {
    const clock = new Clock(seeded(3))
    const [network, phone] = [new Network(clock), { delay: 30 }]
    async function* lines(after = -1) {
      for (let n = after + 1; n < 100; n++) yield await clock.sleep(100).then(() => n)
    }
    const story = async () => {
      const hub = new KiteServer({ methods: { lines }, transports: { sim: network.transport({}) } })
      const me = new Kite({ url: await hub.listen('sim://hub'), transports: { sim: network.transport(phone) } })
      const items = collect(follow((last) => me.remote.lines(last)))
      await clock.sleep(2050)
      phone.offline = true
      for (const socket of network.sockets) socket.cut(how === 'cut' ? ['client', 'server'] : [])
      await clock.sleep(20_000)
      phone.offline = false
      return items.finally(() => Promise.all([me.close(), hub.close()]))
    }
    expect(await clock.run(story(), 100_000).finally(() => clock.restore())).toEqual(range(100))
  })

  test('goes on from its last item at a server that was killed', async () => {
    const port = await freePort()
    const start = () =>
      startScript(`import { KiteServer } from 'kitemesh'
        async function* lines(after = -1) { for (let n = after + 1; n < 3000; n++) yield n }
        new KiteServer({ methods: { lines } }).listen(${port})`)
    const [first, me, items] = [start(), kite(`ws://127.0.0.1:${port}`), []]
    for await (const n of follow((last) => me.remote.lines(last)))
      if (items.push(n) === 10) await first.close().then(start)
    expect(items).toEqual(range(3000))
  })

  test('waits for a missing peer, and ends with any other error', async () => {
    const { url } = await router()
    const [me, tries] = [kite(url), []]
    const outcome = failure(collect(follow(() => tries.push(1) && me.peer({ name: 'late' }).remote.lines())))
    await until(() => expect(tries.length).toBeGreaterThan(1))
    await readyKite({ url, name: 'late' })
    expect(await outcome).toMatchObject({ type: 'methodNotFound' })
  })

  test.each([
    ['its signal', 'cancelled', ({ stop }) => stop.abort()],
    ['closing the kite', 'disconnect', ({ caller }) => caller.close()],
    ['return', undefined, ({ items }) => items.return()],
  ])('is ended by %s while it waits, and so is its stream', async (_, type, end) => {
    const [{ caller, callee }, stop] = [
      await direct({ methods: { lines: () => new ReadableStream() } }),
      new AbortController(),
    ]
    const items = follow(() => caller.remote.lines(), { signal: stop.signal })
    const step = items.next().catch((error) => error)
    await until(() => expect(callee.stats().streams).toBe(1))
    await end({ stop, caller, items })
    expect((await step).type).toBe(type)
    await until(() => expect(callee.stats().streams).toBe(0))
  })
})

test.each(['ws://127.0.0.1:0', 'tcp://127.0.0.1:0'])(
  'with unref, a process waits for its answer and no more, at %s',
  async (where) => {
    const slow = () => new Promise((resolve) => setTimeout(resolve, 300, 'done'))
    const { url } = await router({}, where)
    await readyKite({ url, id: 'worker', methods: { slow } })
    const script = `import { Kite } from 'kitemesh'
    new Kite({ url: 'ws://127.0.0.1:${await freePort()}', unref: true })
    console.log(await new Kite({ url: '${url}', unref: true, timeout: 60000 }).peer('worker').tell('slow'))`
    expect(await runScript(script)).toEqual({ code: 0, stdout: 'done\n', stderr: '' })
  },
)

test.each([
  ['direct', 'kite'],
  ['relayed', "kite.peer('worker')"],
])(
  'with unref, a first %s call with no timeout gets its answer, and a first one-way message arrives',
  async (_, to) => {
    const marks = []
    const methods = { echo: (n) => n, mark: (n) => void marks.push(n) }
    const { url } = await router({ methods })
    await readyKite({ url, id: 'worker', methods })
    const run = (line, at = url) =>
      runScript(`import { Kite } from 'kitemesh'
    const kite = new Kite({ url: '${at}', unref: true, limits: { handshakeTimeout: ${at === url ? 60_000 : 100} } })
    ${line}`)
    expect(await run(`console.log(await ${to}.tell('echo', 7, { timeout: 0 }))`)).toMatchObject({
      code: 0,
      stdout: '7\n',
    })
    await run(`${to}.send('mark', 8)`)
    await until(() => expect(marks).toEqual([8]))
    expect(await run(`${to}.send('mark', 9)`, `ws://127.0.0.1:${await freePort()}`)).toMatchObject({ code: 0 })
  },
)
