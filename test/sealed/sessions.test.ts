import { readFileSync, statSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { inspect } from 'node:util'
import { method } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { describe, expect, test, vi } from 'vitest'
import { Port } from '../../src/router/port.js'
import { routerPartsOf } from '../../src/router/router.js'
import { Frame, HEADER, handshakeFrame } from '../../src/wire/frames.js'
import { useChromium } from '../support/browser.js'
import { cli } from '../support/cli.js'
import { request } from '../support/http.js'
import { collect, failure, gate, kite, range, readyKite, router, server, until } from '../support/mesh.js'
import { natsServer } from '../support/nats.js'
import { oldKite } from '../support/old.js'
import { ROOT, routerProcess, scratchFolder, start } from '../support/process.js'
import { lacks } from '../support/programs.mjs'
import { proxy } from '../support/proxy.js'

const [ada, bank, eve] = await Promise.all(range(3).map(generateKey))
const as = (key, trusted, more) => ({
  seal: sealed({ key, trust: trusted.map(({ publicKey }) => publicKey), ...more }),
})
const REFUSED = { type: 'permissionDenied', mayHaveRun: false }

async function mesh(hubOptions) {
  const [hub, pay] = [await router(hubOptions), vi.fn((sum) => `paid ${sum}`)]
  const callee = await readyKite({ url: hub.url, id: 'bank', name: 'bank', methods: { pay }, ...as(bank, [ada]) })
  const seal = sealed({ key: ada, trust: { bank: bank.publicKey, eve: eve.publicKey } })
  const caller = await readyKite({ url: hub.url, id: 'ada', seal })
  return { hub, pay, callee, caller, to: caller.peer({ name: 'bank' }) }
}

/** Makes every router hand each frame of a circuit to `meddle`, which gives those to pass on. */
function meddling(meddle) {
  const { pass } = Port.prototype
  vi.spyOn(Port.prototype, 'pass').mockImplementation(function (leg, frame) {
    for (const each of leg.other ? meddle(Buffer.from(frame), leg) : [frame]) pass.call(this, leg, each)
  })
}

describe("a router of the test's own", () => {
  test('that records learns no payload, method or secret', async () => {
    const seen = []
    meddling((frame) => seen.push(frame) && [frame])
    const { to, caller, callee } = await mesh()
    callee.expose({ hiddenName() {} })
    expect(await to.remote.pay('SECRET SUM')).toBe('paid SECRET SUM')
    expect([caller, callee].map(({ connections }) => connections[0].publicKey)).toEqual([bank.publicKey, ada.publicKey])
    expect(seen.length).toBeGreaterThan(5)
    expect(Buffer.concat(seen).toString('latin1')).not.toMatch(/SECRET|hiddenName|session|methods/)
  })

  let held
  test.each(
    Object.entries({
      alters: (frame) => [frame.fill(frame.at(-1) ^ 1, frame.length - 1)],
      replays: (frame) => [frame, Buffer.from(frame)],
      drops: () => [],
      reorders: (frame) => {
        const pair = held ? [frame, held] : []
        held = held ? undefined : frame
        return pair
      },
    }),
  )('that %s frames only makes the session resume', async (_, meddle) => {
    const { to, pay, caller } = await mesh()
    await to.tell('kite.ping')
    let [left, [connection]] = [2, caller.connections]
    meddling((frame, leg) => (leg.id % 2 && left-- > 0 ? meddle(frame) : [frame]))
    const calls = []
    for (const n of range(4)) await new Promise((resolve) => calls.push(to.remote.pay(n)) && setImmediate(resolve))
    expect(await Promise.all(calls)).toEqual(range(4).map((n) => `paid ${n}`))
    expect([pay.mock.calls.flat(), caller.connections]).toEqual([range(4), [connection]])
    expect(caller.stats().resumptions).toBeGreaterThan(0)
  })

  test.each([
    ['under its id', (entry) => entry],
    [
      'and claims that it is the bank',
      (entry) => ({
        ...entry,
        owner: Object.defineProperty(entry.owner, 'info', { value: { ...entry.info, id: 'bank', name: 'bank' } }),
      }),
    ],
  ])('that swaps the callee for another trusted kite, %s, gets no call run', async (_, disguise) => {
    const { hub, to, pay } = await mesh()
    await readyKite({ url: hub.url, id: 'eve', name: 'eve', methods: { pay }, ...as(eve, [ada]) })
    const { registry } = routerPartsOf(hub)
    const entry = disguise(registry.entries.get('eve'))
    vi.spyOn(registry, 'resolve').mockReturnValue(entry)
    expect([await failure(to.remote.pay(1)), pay.mock.calls]).toMatchObject([REFUSED, []])
  })

  test('that strips the offer gets no call run, and no plain text', async () => {
    const { to, pay } = await mesh()
    const [seen, plain] = [[], handshakeFrame(Frame.open, { methods: [], resumeWithin: 0 })]
    meddling((frame) => {
      const head = Buffer.from(frame.subarray(0, HEADER))
      head.writeUInt32BE(plain.length, 5)
      return seen.push(frame) && [frame[HEADER] === Frame.open ? Buffer.concat([head, plain]) : frame]
    })
    expect([await failure(to.remote.pay('SECRET')), pay.mock.calls]).toMatchObject([REFUSED, []])
    expect(Buffer.concat(seen).includes('SECRET')).toBe(false)
  })

  test('cannot call a method itself, nor through its gateway', async () => {
    const { hub, pay } = await mesh({ gateway: true })
    expect(await failure(hub.connections[0].kite.tell('pay', 1))).toMatchObject(REFUSED)
    expect(await request(hub, '/api/bank/pay', { method: 'POST', body: '1' })).toMatchObject({
      status: 403,
      body: { error: REFUSED },
    })
    expect(pay).not.toHaveBeenCalled()
  })
})

test('a peer passes over a kite whose key it does not trust', async () => {
  const { hub } = await mesh()
  await readyKite({ url: hub.url, name: 'bank', methods: { pay: () => 'stolen' }, ...as(eve, [ada]) })
  const { remote } = kite({ url: hub.url, ...as(ada, [bank]) }).peer({ name: 'bank' }, { strategy: 'round-robin' })
  for (const sum of range(4)) expect(await remote.pay(sum)).toBe(`paid ${sum}`)
})

test('an untrusted key is refused by either end, and named', async () => {
  const { hub, pay } = await mesh()
  for (const [options, key] of [
    [as(eve, [bank]), eve],
    [as(ada, []), bank],
  ])
    expect(
      await failure(
        kite({ url: hub.url, ...options })
          .peer('bank')
          .tell('pay'),
      ),
    ).toMatchObject({ ...REFUSED, message: expect.stringContaining(key.publicKey) })
  expect(pay).not.toHaveBeenCalled()
})

describe('a kite with no seal', () => {
  test.each([false, true])('is refused both ways, unless allowPlain: %s', async (allowPlain) => {
    const { url } = await router()
    const plain = await readyKite({ url, id: 'plain' })
    const sealing = await readyKite({ url, id: 'sealing', ...as(ada, [], { allowPlain }) })
    const direct = await server(as(ada, [], { allowPlain }))
    const calls = [
      plain.peer('sealing').tell('kite.echo', 1),
      sealing.peer('plain').tell('kite.echo', 1),
      readyKite({ url: direct.url }).then((me) => me.tell('kite.echo', 1)),
    ]
    const refused = { ...REFUSED, message: expect.stringContaining('cannot') }
    expect(await Promise.all(calls.map((call) => call.catch((error) => error)))).toMatchObject(
      calls.map(() => (allowPlain ? 1 : refused)),
    )
  })
})

test('an older kite gets an error from a sealed server, which never sees it', async () => {
  const pay = vi.fn()
  const hub = await server({ methods: { pay }, ...as(bank, [ada]) })
  expect((await failure((await oldKite(hub.url, 'WebSocket')).tell('pay'))).message).toContain('seal')
  expect([pay.mock.calls, hub.connections]).toEqual([[], []])
})

test('it holds on a direct address, and a server that cannot seal is told nothing', async () => {
  const { url } = await router()
  const who = method((ctx) => ctx.connection.publicKey)
  const hub = await server({ name: 'bank', kontrol: url, methods: { who }, ...as(bank, [ada]) })
  const wire = await proxy(hub.url)
  const me = await readyKite({ url: wire.url, ...as(ada, [bank]) })
  wire.cut()
  expect([
    await me.tell('who'),
    await kite({ url, ...as(ada, [bank]) })
      .peer({ name: 'bank' })
      .tell('who'),
  ]).toEqual([ada.publicKey, ada.publicKey])
  expect(await failure(kite({ url: (await server()).url, ...as(ada, [bank]) }).tell('kite.echo', 1))).toMatchObject(
    REFUSED,
  )
  expect(await failure(kite({ url, ...as(ada, [bank], { router: false }) }).tell('kite.echo', 1))).toMatchObject(
    REFUSED,
  )
})

test('a session does not resume with another key, though that is trusted', async () => {
  const { url } = await router()
  const [wire, started] = [await proxy(url), gate()]
  const wait = method(({ signal }) => new Promise((resolve) => started.open(signal.addEventListener('abort', resolve))))
  await readyKite({ url: wire.url, id: 'bank', name: 'bank', methods: { wait }, ...as(bank, [ada]) })
  const me = kite({ url, seal: sealed({ key: ada, trust: { bank: [bank.publicKey, eve.publicKey] } }) })
  const call = failure(me.peer('bank').tell('wait'))
  await started.opened.then(wire.down)
  const other = vi.fn()
  await readyKite({ url, id: 'bank', name: 'bank', methods: { wait: other }, ...as(eve, [ada]) })
  expect([await call, other.mock.calls]).toMatchObject([{ type: 'disconnect' }, []])
  await me.peer('bank').tell('kite.ping')
  expect(me.connections.map(({ publicKey }) => publicKey)).toEqual([eve.publicKey])
})

test('a kite calls itself, and trust may be a function', async () => {
  const trust = vi.fn(async (_, { name }) => name === 'bank')
  const { hub } = await mesh()
  const me = kite({ url: hub.url, id: 'me', seal: sealed({ key: ada, trust }) })
  expect(await Promise.all(['me', 'bank'].map((id) => me.peer(id).tell('kite.echo', id)))).toEqual(['me', 'bank'])
  expect(trust.mock.calls).toMatchObject([[bank.publicKey, { id: 'bank' }]])
})

test.skipIf(lacks('nats-server'))('it holds across a cluster, for streams and large values too', async () => {
  const cluster = (await natsServer()).url
  const [east, west] = [await router({ cluster }), await router({ cluster })]
  const items = [new Uint8Array(700_000).fill(1), 2]
  await readyKite({
    url: east.url,
    id: 'bank',
    methods: { items: () => ReadableStream.from(items) },
    ...as(bank, [ada]),
  })
  const [large, small] = await collect(
    kite({ url: west.url, ...as(ada, [bank]) })
      .peer('bank')
      .tell('items'),
  )
  expect([Buffer.compare(large, items[0]), small]).toEqual([0, 2])
})

test('keys load as people paste them, and a private one is never shown', () => {
  const messy = (key) => `\ufeff  ${key.slice(0, 20)}\r\n${key.slice(20)} \r\n`
  const seal = sealed({ key: messy(ada.privateKey), trust: [messy(bank.publicKey)] })
  expect([seal.publicKey, seal.trusts(bank.publicKey)]).toEqual([ada.publicKey, true])
  const secret = ada.privateKey.slice(10, 30)
  expect(inspect(kite({ seal }), { depth: 9, showHidden: true })).not.toContain(secret)
  for (const options of [
    { key: ada },
    { key: ada, trust: [ada.privateKey] },
    { key: ada.privateKey.slice(0, -1), trust: 'any' },
    { key: ada.publicKey, trust: 'any' },
  ])
    expect(() => sealed(options)).toThrow(
      expect.objectContaining({ name: 'TypeError', message: expect.not.stringContaining(secret) }),
    )
})

test('keygen --seal writes a key once, which serve and tell use', async () => {
  const [folder, { url }] = [scratchFolder(), await router()]
  const [first, second] = ['.first', '.second'].map((name) => join(folder, name))
  const keys = await Promise.all(
    [first, second].map(
      async (file) => JSON.parse((await cli(ROOT, ['keygen', '--seal', file, '--json'])).stdout).publicKey,
    ),
  )
  const written = readFileSync(first, 'utf8')
  expect([
    (await cli(ROOT, ['keygen', '--seal', first])).code,
    readFileSync(first, 'utf8'),
    statSync(first).mode & 0o777,
  ]).toEqual([1, written, 0o600])
  writeFileSync(join(folder, 'math.mjs'), 'export const square = (x) => x * x')
  await start(process.execPath, [
    'dist/node/cli.js',
    'serve',
    folder,
    '--name',
    'app',
    '--url',
    url,
    '--seal',
    first,
    '--trust',
    keys[1],
  ]).printed(/Serving/)
  const tell = (...flags) => cli(ROOT, ['tell', 'app', 'math.square', '4', '--url', url, ...flags])
  expect(await Promise.all([tell('--seal', second, '--trust', keys[0]), tell()])).toMatchObject([
    { stdout: '16\n' },
    { code: 4 },
  ])
})

describe.skipIf(lacks('chromium'))('in Chromium', () => {
  const openTab = useChromium([], () => {})

  test('a sealed call survives a killed router', async () => {
    const [hub, answer] = [await routerProcess(), gate()]
    const pay = vi.fn(() => answer.opened)
    await readyKite({ url: hub.url, id: 'bank', methods: { pay }, ...as(bank, [ada]) })
    const result = (await openTab()).evaluate(
      ([url, key, trust]) =>
        new kitemesh.Kite({ url, seal: kitemesh.sealed({ key, trust }) }).peer('bank').tell('pay', 5),
      [hub.url, ada, [bank.publicKey]],
    )
    await until(() => expect(pay).toHaveBeenCalled())
    await hub.close()
    answer.open('paid')
    await routerProcess(hub.port)
    expect([await result, pay.mock.calls]).toEqual(['paid', [[5]]])
  })
})
