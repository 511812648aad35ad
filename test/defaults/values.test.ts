import { connect } from 'node:net'
import { createInterface } from 'node:readline'
import { Readable } from 'node:stream'
import { runInNewContext } from 'node:vm'
import Decimal from 'decimal.js'
import { expect, test } from 'vitest'
import { goClient } from '../support/go-like.js'
import { closeAfter } from '../support/leaks.js'
import { direct, failure, kite, server, until } from '../support/mesh.js'
import { answerOf, dnodeClient, dnodeServer, oldKite } from '../support/old.js'

const hiding = (Class, ...args) =>
  new (class extends Class {
    toJSON() {
      return { shown: true }
    }
  })(...args)

const own = (value) => Object.assign(value, { toJSON: () => ({ shown: true }) })

const user = { hash: 'secret', toJSON: () => ({ shown: true }) }

const HIDING = {
  Map: () => hiding(Map, [['hash', 'secret']]),
  Set: () => hiding(Set, ['secret']),
  Array: () => hiding(Array, 1, 2),
  Date: () => hiding(Date, 5),
  Error: () => hiding(Error, 'secret'),
  AggregateError: () => hiding(AggregateError, ['secret']),
  Uint8Array: () => hiding(Uint8Array, 2),
  Float64Array: () => hiding(Float64Array, 2),
  ArrayBuffer: () => hiding(ArrayBuffer, 2),
  RegExp: () => hiding(RegExp, 'secret'),
  URL: () => hiding(URL, 'https://ada:secret@a.example'),
  Blob: () => hiding(Blob, ['secret']),
  stream: () => hiding(Readable),
  'own of a list': () => own(['secret']),
  'own of a Date': () => own(new Date()),
  'own of a Buffer': () => own(Buffer.from('secret')),
  'own of a function': () => own(() => 'secret'),
  'of what a toJSON gives': () => ({ toJSON: () => user }),
}

test.each(Object.keys(HIDING))('no toJSON is skipped, for any kind of caller: %s', async (kind) => {
  const methods = { get: () => ({ value: HIDING[kind]() }) }
  const { callee, to } = await direct({ methods })
  const remote = await dnodeClient((await server({ methods }, 'dnode://127.0.0.1:0')).url)
  const results = [to.tell('get'), oldKite(callee.url, 'WebSocket').tell('get'), (await answerOf(remote.get))[1]]
  expect(await Promise.all(results)).toEqual(Array(3).fill({ value: { shown: true } }))
})

test('the hooks of `types` and toJSON apply to what each other gives', async () => {
  const types = {
    Decimal: { is: Decimal.isDecimal, encode: String, decode: (text) => new Decimal(text) },
    Owner: { is: (value) => 'owner' in value, encode: ({ owner }) => owner, decode: (owner) => ({ owner }) },
  }
  const { to } = await direct(
    { types, methods: { get: () => [{ owner: user }, { toJSON: () => new Decimal(2) }] } },
    { types },
  )
  expect(await to.tell('get')).toStrictEqual([{ owner: { shown: true } }, new Decimal(2)])
})

test('built-in values keep their kind, an error keeps what its toJSON shows, and endless hooks fail their call', async () => {
  const { to } = await direct()
  const echo = (value) => to.tell('kite.echo', [value])
  const values = [new Date(5), Buffer.from('a'), new URL('https://a.example/')]
  expect(await echo(values)).toStrictEqual(values)
  expect(await echo([new (class extends Date {})(5), runInNewContext('new Date(5)')])).toStrictEqual([
    values[0],
    values[0],
  ])
  expect(await echo(Object.assign(new Error('secret'), { toJSON: () => ({ message: 'shown' }) }))).toStrictEqual(
    new Error('shown'),
  )
  const endless = () => ({ toJSON: () => endless() })
  expect((await failure(echo(endless()))).type).toBe('sendError')
})

test.each([
  ['an invalid Date', new Date(Number.NaN)],
  ['an instance of Vault with no fields', new (class Vault {})()],
  ['a function in an instance of Pool', Object.assign(new (class Pool {})(), { client: { query() {} } })],
])('%s is not sent to an older end', async (what, value) => {
  const legacy = kite(await dnodeServer({ take: (_, reply) => reply('taken') }))
  await legacy.ready()
  expect(await failure(legacy.tell('take', [value]))).toMatchObject({
    type: 'sendError',
    message: expect.stringContaining(what),
  })
})

const NUMBERS =
  '[9007199254740993,{"id":-9223372036854775808},9007199254740994,9007199254740991,"9007199254740993",100000000000000000000,0.12345678901234568]'
const EXACT = [
  9007199254740993n,
  { id: -(2n ** 63n) },
  9007199254740994n,
  2 ** 53 - 1,
  '9007199254740993',
  1e20,
  0.12345678901234568,
]

test('a whole number past 2⁵³ from a Go kite arrives as a BigInt', async () => {
  const taken = []
  const go = await goClient(`${(await server({ methods: { take: (...args) => taken.push(args) } })).url}/kite`)
  go.socket.send(JSON.stringify([`{"method":"take","arguments":[{"withArgs":${NUMBERS}}],"callbacks":{}}`]))
  await until(() => expect(taken).toEqual([EXACT]))
})

/** A dnode client that writes its own JSON, as one in a language with 64-bit integers does. */
async function dnodeSocket(methods) {
  const socket = connect(new URL((await server({ methods }, 'dnode://127.0.0.1:0')).url).port, '127.0.0.1')
  const lines = []
  createInterface(socket).on('line', (line) => lines.push(line))
  closeAfter({ close: () => socket.destroy() })
  return { socket, lines }
}

test('a whole number past 2⁵³ over dnode arrives as a BigInt', async () => {
  const taken = []
  const { socket } = await dnodeSocket({ take: (...args) => taken.push(args) })
  socket.write(`{"method":"take","arguments":${NUMBERS}}\n`)
  await until(() => expect(taken).toEqual([EXACT]))
})

test('a BigInt is sent to a Go kite and over dnode as its digits', async () => {
  const methods = { id: () => [9007199254740993n, -5n] }
  const { socket, lines } = await dnodeSocket(methods)
  socket.write('{"method":"id","arguments":["[Function]"],"callbacks":{"0":["0"]}}\n')
  const go = await goClient(`${(await server({ methods })).url}/kite`)
  const frames = []
  go.socket.on('message', (frame) => frames.push(String(frame)))
  await go.tell('id')
  await until(() =>
    expect([lines.join(), frames.join()]).toEqual(Array(2).fill(expect.stringContaining('[9007199254740993,-5]'))),
  )
})

test('an older end gets what a class in `types` is encoded as', async () => {
  const User = { is: (value) => 'hash' in value, encode: ({ id }) => id, decode: (id) => ({ id }) }
  const { url } = await server({ types: { User }, methods: { get: () => ({ id: 7, hash: 'secret' }) } })
  expect(await oldKite(url, 'WebSocket').tell('get')).toBe(7)
})
