import { PassThrough } from 'node:stream'
import { describe, expect, test, vi } from 'vitest'
import { circuitFrame, Frame, frame, handshakeFrame, Op } from '../src/wire/frames.js'
import { greeting } from '../src/wire/greeting.js'
import { pack } from '../src/wire/packed.js'
import {
  direct,
  failure,
  kite,
  never,
  PATHS,
  range,
  readyKite,
  relayed,
  router,
  server,
  until,
} from './support/mesh.js'
import { rawSession, rawSocket } from './support/raw.js'
import { seeded } from './support/seeded.js'

const nested = (depth) => range(depth).reduce((inner) => [inner], 0)
const reference = (kind, id) => [0xd6, kind, 0, 0, 0, id]
const callWith = (...values) => Buffer.from([0x95, 1, 1, ...pack('keep'), 0, 0x90 + values.length, ...values.flat()])

describe.each(PATHS)('%s, the limits that the callee announced fail the one call', (_, connect) => {
  test.each([
    ['messageBytes', 10_000, () => [Buffer.alloc(10_001)], 'tooLarge'],
    ['depth', 10, () => [nested(10)], 'tooLarge'],
    ['callbacks', 3, () => range(4).map(() => () => {}), 'requestLimitError'],
    ['streams', 3, () => range(4).map(() => new PassThrough()), 'requestLimitError'],
  ])('%s', async (limit, value, args, type) => {
    const { to } = await connect({ limits: { [limit]: value } })
    const error = await failure(to.tell('kite.echo', args()))
    expect(error).toMatchObject({
      type,
      isLocal: true,
      mayHaveRun: false,
      message: expect.stringContaining(`limits.${limit}`),
    })
    expect(await to.tell('kite.echo', [nested(9)])).toEqual(nested(9))
  })

  test('calls', async () => {
    const { to } = await connect({ limits: { calls: 5 }, methods: { never } })
    for (const _ of range(5)) to.remote.never().catch(() => {})
    expect(await failure(to.remote.never())).toMatchObject({ type: 'requestLimitError', mayHaveRun: false })
  })

  test('by default just under 16 MiB passes, and more does not, in either direction', async () => {
    const { to } = await connect({ methods: { make: (size) => Buffer.alloc(size) } })
    const size = 16 * 1024 * 1024
    expect((await to.tell('kite.echo', [Buffer.alloc(size - 100)])).length).toBe(size - 100)
    expect(await failure(to.tell('kite.echo', [Buffer.alloc(size)]))).toMatchObject({
      type: 'tooLarge',
      mayHaveRun: false,
    })
    expect(await failure(to.remote.make(size))).toMatchObject({ type: 'tooLarge', mayHaveRun: true })
  })
})

describe('an end that ignores the limits is cut off', () => {
  const limits = { messageBytes: 10_000, depth: 10, callbacks: 1, streams: 1 }
  test.each([
    ['a large message', pack([1, 1, 'keep', 0, [Buffer.alloc(20_000)]]), 1009],
    ['a deep value', pack([1, 1, 'keep', 0, nested(20)]), 1009],
    ['too many functions', callWith(...range(4).map((id) => reference(8, id))), 1002],
    ['too many streams', callWith(...range(4).map((id) => reference(9, id))), 1002],
    ['a stream item without credit', Buffer.concat([callWith(reference(9, 5)), pack([7, 5, 'item'])]), 1002],
  ])('%s', async (_, payload, code) => {
    const kept = []
    const raw = await rawSession((await server({ limits, methods: { keep: (...args) => void kept.push(args) } })).url)
    expect(raw.answer.limits).toMatchObject(limits)
    raw.sendBytes(payload)
    expect(await raw.closed).toBe(code)
  })

  test('parts that never end', async () => {
    const raw = await rawSession((await server({ limits: { messageBytes: 1_000_000 } })).url)
    for (const sequence of range(5)) raw.socket.send(frame(Frame.part, sequence, 0, Buffer.alloc(250_000)))
    expect(await raw.closed).toBe(1009)
  })

  test('a flood during a slow handshake', async () => {
    const auth = vi.fn(never)
    const raw = await rawSocket((await server({ auth })).url)
    raw.socket.send(greeting({}, 0))
    raw.socket.send(handshakeFrame(Frame.open, { kite: { id: 'raw', name: 'raw' }, auth: { type: 'any', key: '' } }))
    await until(() => expect(auth).toHaveBeenCalled())
    for (const _ of range(4)) raw.socket.send(Buffer.alloc(400_000))
    expect(await raw.closed).toBe(1009)
  })
})

test('calls past limits.calls get a refusal, though the caller did not count them', async () => {
  const hub = await server({ limits: { calls: 2 }, methods: { never } })
  const raw = await rawSession(hub.url)
  for (const id of [1, 2, 3]) raw.send([1, id, 'never', 0, []])
  await until(() => expect(String(Buffer.concat(raw.received))).toContain('requestLimitError'))
  expect(hub.stats().runningCalls).toBe(2)
})

test('circuits past limits.circuits are refused', async () => {
  const { url } = await router({ limits: { circuits: 2 } })
  const callees = await Promise.all(range(3).map(() => readyKite(url)))
  const raw = await rawSession(url)
  for (const [at, { id }] of callees.entries()) raw.socket.send(circuitFrame(Op.open, 1 + 2 * at, pack({ to: id })))
  await until(() => expect(String(Buffer.concat(raw.received))).toContain('limits.circuits'))
})

test('mutations of real frames never crash or hang a router, or the kite behind it', async () => {
  const { hub, callee, to } = await relayed({ methods: { keep() {} } })
  const random = seeded(7)
  const value = new Map([[1n, { at: new Date(0), error: new Error('x'), floats: new Float32Array(2) }]])
  const messages = [
    pack([1, 1, 'kite.echo', 100, [value], { meta: 'x' }]),
    callWith(reference(8, 1), reference(9, 2)),
    pack([1, 2, 'getKites', 0, [{ query: { version: '>= 1, < 2' } }]]),
    ...[
      [2, 1, 0],
      [3, 1, {}],
      [4, 1, 'timeout'],
      [5, 0, [1]],
      [6, 1, [9, 9]],
      [8, 2, null],
      [10, 0, { methods: ['a'] }],
    ].map(pack),
  ]
  const hello = (id) =>
    handshakeFrame(Frame.open, { kite: { id }, methods: [], limits: { depth: 5 }, heartbeat: 9000, resumeWithin: 0 })
  const data = frame(Frame.data, 0, 0, Buffer.concat(messages))
  const circuit = [hello('far'), data].map((bytes) => circuitFrame(Op.data, 1, bytes))
  for (const round of range(400)) {
    const script = [
      greeting({ id: 'x' }, 0),
      hello(`fuzz${round}`),
      data,
      circuitFrame(Op.open, 1, pack({ to: callee.id })),
      ...circuit,
    ].map((each) => Buffer.from(each))
    const victim = script[random(script.length)]
    for (const _ of range(1 + random(3))) victim[random(victim.length)] = random(256)
    const raw = await rawSocket(hub.url)
    for (const bytes of script) raw.socket.send(bytes)
    expect(await to.tell('kite.ping')).toBe('pong')
    raw.socket.close()
  }
  expect(await kite(hub.url).peer(callee.id).tell('kite.ping')).toBe('pong')
  expect(hub.stats().methods['kite.echo'].calls).toBeGreaterThan(50)
  await until(() => expect(hub.stats().circuits).toBe(2))
})

test('a value that is nested too deeply names its limit', async () => {
  const { caller } = await direct({ limits: { depth: 8 } })
  const nested = JSON.parse(`${'['.repeat(20)}${']'.repeat(20)}`)
  expect(await failure(caller.tell('kite.echo', [nested]))).toMatchObject({ type: 'tooLarge', limit: 'limits.depth' })
})
