import { createReadStream } from 'node:fs'
import { Readable } from 'node:stream'
import { KiteError } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { direct, failure, kite, range, server, until } from './support/mesh.js'
import { oldKite } from './support/old.js'
import { ended, endless } from './support/streams.js'

// Vitest fails the run on any uncaught exception or unhandled rejection, which would have ended a process.

const rejected = () => Promise.reject(new Error('the database is away'))

describe.each([
  ['an Error', Error, 'Internal error'],
  ['a KiteError', KiteError, 'outer'],
])('%s that nobody gets ends nothing', (_, Class, message) => {
  test.each([
    ['its cause', () => new Class('outer', { cause: rejected() })],
    ['its code', () => Object.assign(new Class('outer'), { code: rejected() })],
    ["its cause's cause", () => new Class('outer', { cause: new Error('inner', { cause: rejected() }) })],
    ["its cause's errors", () => new Class('outer', { cause: new AggregateError([rejected(), rejected()]) })],
  ])('with a rejected promise as %s', async (_, make) => {
    let thrown = 0
    const get = () => {
      thrown++
      throw make()
    }
    const hub = await server({ methods: { get }, logger() {} })
    kite(hub.url).send('get')
    expect((await failure(oldKite(hub.url, 'WebSocket').tell('get'))).message).toBe(message)
    await until(() => expect(thrown).toBe(2))
  })

  test('and a stream in a cause that cannot travel is ended', async () => {
    const body = endless()
    const get = () => Promise.reject(new Class('outer', { cause: { bad: Symbol(), body } }))
    const { to } = await direct({ methods: { get }, logger() {} })
    expect((await failure(to.tell('get'))).message).toBe(message)
    await ended(body)
  })
})

test('streams among the items that an undelivered stream holds are ended', async () => {
  const files = []
  const list = () => {
    const items = new Readable({ objectMode: true, read() {} })
    files.push(createReadStream('no such file'), ...range(4).map(endless))
    for (const body of files) items.push({ body })
    return items
  }
  const { to } = await direct({ methods: { list } })
  to.send('list')
  await until(() => expect(files).toHaveLength(5))
  await ended(...files)
})

describe.each([
  ['a symbol', () => Symbol()],
  ['too much text', () => 'x'.repeat(100_000)],
])('a stream that comes after %s is ended', (_, bad) => {
  const deep = () => [[[[[[bad()]]]]]]

  test.each([
    ['from toJSON', (body) => ({ toJSON: () => ({ bad: deep(), body }) })],
    ['from a getter', (body) => Object.defineProperty({}, 'made', { get: () => [deep(), body], enumerable: true })],
  ])('%s', async (_, make) => {
    const body = endless()
    const { to } = await direct({ methods: { get: () => make(body) }, limits: { messageBytes: 10_000 } })
    await failure(to.tell('get'))
    await ended(body)
  })
})

test('a stream behind a promise that was not awaited is ended, though the promise leads to itself', async () => {
  const body = endless()
  const opened = { body }
  opened.again = Promise.resolve(opened)
  const { to } = await direct({ methods: { get: () => ({ file: opened.again }) } })
  expect((await failure(to.tell('get'))).message).toContain('await it first')
  await ended(body)
})

test.each([
  ['a symbol', () => Symbol()],
  ['an instance with a function', () => Object.assign(new (class Pool {})(), { connect() {} })],
])('the sockets of an instance stay open when it is refused for %s', async (_, bad) => {
  class Client {
    socket = endless()
    parts = { bad: bad(), spare: endless() }
  }
  const client = new Client()
  const { to } = await direct({ methods: { get: () => client } })
  expect((await failure(to.tell('get'))).type).toBe('sendError')
  expect([client.socket.destroyed, client.parts.spare.destroyed]).toEqual([false, false])
})
