import { once } from 'node:events'
import { connect } from 'node:net'
import { KiteError } from 'kitemesh'
import { expect, test, vi } from 'vitest'
import { parseMessage, restore, weighMessage } from '../src/compat/json.js'
import { DEFAULT_LIMITS } from '../src/wire/limits.js'
import { closeAfter } from './support/leaks.js'
import { failure, kite, server, until } from './support/mesh.js'
import { answerOf, dnodeClient, dnodeServer, upnode } from './support/old.js'
import { scratchFolder } from './support/process.js'

const ADDRESSES = { tcp: () => 'dnode://127.0.0.1:0', unix: () => `dnode+unix://${scratchFolder()}/dnode.sock` }

test.each(['tcp', 'unix'])(
  'a dnode client calls api and methods handlers over %s, and is called back',
  async (kind) => {
    const api = { add: (a, b, done) => done(null, a + b), bare: (done) => done('just the result') }
    const methods = {
      text: { upper: (text) => text.toUpperCase() },
      fail: () => Promise.reject(new KiteError('no')),
      self: (value) => value.self === value,
    }
    const hub = await server({ api, methods }, ADDRESSES[kind]())
    const remote = await dnodeClient(hub.url, { whoami: (reply) => reply('a dnode') })
    const circular = {}
    circular.self = circular
    expect(await answerOf(remote.add, 1, 2)).toEqual([null, 3])
    expect(await answerOf(remote.bare)).toEqual(['just the result'])
    expect(await answerOf(remote.text.upper, 'ü')).toEqual([null, 'Ü'])
    expect(await answerOf(remote.fail)).toMatchObject([{ message: 'no' }])
    expect(await answerOf(remote.self, circular)).toEqual([null, true])
    expect(await hub.connections[0].kite.remote.whoami()).toBe('a dnode')
    hub.expose({ late: () => 'late' })
    await until(async () => expect(await answerOf(remote.late)).toEqual([null, 'late']))
  },
)

test.each(['tcp', 'unix'])(
  'we call a dnode server over %s, whether or not its callbacks take an error',
  async (kind) => {
    const api = {
      plain: (x, reply) => reply(x * 2),
      pair: (reply) => reply(1, 2),
      node: { ok: (reply) => reply(null, 'ok'), fail: (reply) => reply(new Error('no')) },
      text: (reply) => reply('text'),
      count: (tick, reply) => reply(void tick(1)),
    }
    const url = await dnodeServer(api, kind === 'unix' ? { path: `${scratchFolder()}/dnode.sock` } : undefined)
    const [me, tick] = [kite(url), vi.fn()]
    expect(await Promise.all([me.remote.plain(2), me.remote.pair(), me.remote.node.ok(), me.remote.text()])).toEqual([
      4,
      [1, 2],
      'ok',
      'text',
    ])
    expect(await failure(me.remote.node.fail())).toMatchObject({ message: 'no', isLocal: false })
    expect(await failure(me.remote.missing())).toMatchObject({ type: 'methodNotFound', mayHaveRun: false })
    await me.remote.count(tick)
    expect([tick.mock.calls, me.canCall('node.ok')]).toEqual([[[1]], true])
    expect(await failure(kite(`${url}?reply=error-first`).remote.text())).toMatchObject({ message: 'text' })
    expect(await kite(`${url}?reply=result`).remote.node.fail()).toEqual({ message: 'no' })
  },
)

test('upnode connects, and its pings are answered', async () => {
  const hub = await server({ methods: { square: (x) => x * x } }, ADDRESSES.tcp())
  const up = closeAfter(
    upnode.connect({ port: Number(new URL(hub.url).port), host: '127.0.0.1', ping: 20, weak: false }),
  )
  await once(up, 'ping')
  expect(await answerOf((await new Promise(up)).square, 3)).toEqual([null, 9])
})

test('a dnode client has no credentials, so a guarded listener runs nothing for it', async () => {
  const handler = vi.fn()
  const hub = await server({ auth: () => ({ username: 'a' }), methods: { handler } }, ADDRESSES.tcp())
  const socket = connect(new URL(hub.url).port, '127.0.0.1')
  let heard = ''
  socket.on('data', (chunk) => {
    heard += chunk
  })
  socket.write('{"method":"handler","arguments":["[Function]"],"callbacks":{"0":["0"]}}\r\n')
  await until(() => expect(heard).toContain('authenticationError'))
  expect([heard.includes('handler'), handler.mock.calls]).toEqual([false, []])
  socket.destroy()
})

test.each([
  ['an HTTP request from a page', 'POST / HTTP/1.1\r\n\r\n{"method":"handler","arguments":[]}\n'],
  ['an endless line', 'x'.repeat(600_000)],
  ['deep nesting', `{"method":"handler","arguments":${'['.repeat(50_000)}${']'.repeat(50_000)}}\n`],
])('%s closes that socket only', async (_, bytes) => {
  const handler = vi.fn()
  const { url } = await server({ methods: { handler } }, ADDRESSES.tcp())
  const socket = connect(new URL(url).port, '127.0.0.1').on('error', () => {})
  socket.resume().write(bytes)
  await new Promise((resolve) => socket.on('close', resolve))
  expect([await kite(url).tell('kite.ping'), handler.mock.calls]).toEqual(['pong', []])
})

test('callback paths and links cannot touch a prototype', () => {
  const paths = [
    [0, '__proto__', 'polluted'],
    [0, 'constructor', 'prototype', 'polluted'],
    ['__proto__', 'polluted'],
    [0, '__proto__'],
    ['length'],
    [4e9],
    [1, 'prototype', 'polluted'],
    'text',
  ]
  const callbacks = { 0: [1], ...Object.fromEntries(paths.map((path, at) => [at + 1, path])) }
  const links = paths.flatMap((path) => [
    { from: [], to: path },
    { from: path, to: [0, 'stolen'] },
  ])
  const text = JSON.stringify({ method: 'm', arguments: [{}, null], callbacks, links })
  function standIn() {}
  const args = restore(parseMessage(text, weighMessage(text, DEFAULT_LIMITS)), () => standIn)
  expect(args).toStrictEqual([{}, standIn])
  for (const each of [{}, [], standIn.prototype]) expect(each.polluted).toBeUndefined()
})

test.each([[[0]], [[false]], [['']], [[20, 5]], [[]], [[null, 1, 2]], [[1], [2], [3]]])(
  "an api handler's arguments reach a dnode client unchanged: %j",
  async (...calls) => {
    const api = {
      now: (done) => calls.map((args) => done(...args)) && undefined,
      later: (done) => void calls.map((args) => setTimeout(done, 1, ...args)),
    }
    const remote = await dnodeClient((await server({ api }, 'dnode://127.0.0.1:0')).url)
    for (const name of Object.keys(api)) {
      const heard = []
      remote[name]((...args) => heard.push(args))
      await until(() => expect(heard).toEqual(calls))
    }
  },
)
