import { openAsBlob, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import Decimal from 'decimal.js'
import { KiteError } from 'kitemesh'
import { Packr } from 'msgpackr'
import { describe, expect, test } from 'vitest'
import { unpack } from '../../src/wire/packed.js'
import { errorLog } from '../support/log.js'
import { collect, direct, failure, kite, PATHS, server } from '../support/mesh.js'
import { scratchFolder } from '../support/process.js'

class Row {
  id = 7
  save() {}
}

class NoFunds extends Error {
  name = 'NoFunds'
  constructor(short) {
    super('Not enough')
    this.short = short
  }
}

const types = {
  Decimal: { is: Decimal.isDecimal, encode: (value) => value.toFixed(), decode: (text) => new Decimal(text) },
  NoFunds: {
    is: (value) => value instanceof NoFunds,
    encode: ({ short }) => ({ short }),
    decode: ({ short }) => new NoFunds(short),
  },
}

describe.each(PATHS)('values %s', (_, connect) => {
  test('toJSON is honoured, and an instance travels as its fields', async () => {
    const { to } = await connect()
    const user = { name: 'ada', passwordHash: 'x', toJSON: () => ({ name: 'ada' }) }
    const echoed = await to.tell('kite.echo', [
      [
        user,
        new Row(),
        new Decimal('0.1'),
        {
          toJSON() {
            return { ...this, toJSON: 1 }
          },
        },
      ],
    ])
    expect(echoed).toStrictEqual([{ name: 'ada' }, { id: 7 }, '0.1', { toJSON: 1 }])
  })

  test.each([{ save() {} }, { db: { query() {} } }])(
    'an instance that holds a function is refused (%#)',
    async (fields) => {
      const { to } = await connect()
      expect((await failure(to.tell('kite.echo', Object.assign(new Row(), fields)))).message).toMatch(
        /Row holds a function/,
      )
    },
  )

  test('a URL, a RegExp and the built-in errors arrive as such', async () => {
    const { to } = await connect()
    const values = [
      new URL('https://a.example/b?c#d'),
      /a\/[/]b/giu,
      new AggregateError([new RangeError('r')], 'all'),
      new DOMException('no', 'AbortError'),
    ]
    const echoed = await to.tell('kite.echo', [values])
    expect(echoed.map(({ constructor: { name } }) => name)).toEqual(['URL', 'RegExp', 'AggregateError', 'DOMException'])
    expect(echoed.map(String)).toEqual(values.map(String))
    expect(echoed[2].errors[0]).toBeInstanceOf(RangeError)
  })

  test('blobs and files arrive whole, and keep their place among the calls', async () => {
    const order = []
    const methods = {
      take: (value) => order.push(value?.size ?? value) && value,
      blobs: () => ReadableStream.from([new Blob(['a']), 1]),
    }
    const { to } = await connect({ methods })
    const large = new Blob([new Uint8Array(3_000_000).fill(5)], { type: 'image/png' })
    const file = new File(['héllo'], 'a.txt', { type: 'text/plain', lastModified: 5 })
    const [blob, , back] = await Promise.all([large, 1, file, new Blob([])].map((value) => to.remote.take(value)))
    expect(order).toEqual([3_000_000, 1, 6, 0])
    expect([blob.type, Buffer.from(await blob.arrayBuffer()).every((byte) => byte === 5)]).toEqual(['image/png', true])
    expect([back instanceof File, back.name, back.lastModified, await back.text()]).toEqual([true, 'a.txt', 5, 'héllo'])
    expect(await (await collect(to.remote.blobs()))[0].text()).toBe('a')
  })

  test('classes of your own arrive, errors too', async () => {
    const pay = () => Promise.reject(new NoFunds(new Decimal('0.10000000000000000001')))
    const { to } = await connect({ types, methods: { pay, double: (sum) => sum.times(2) } }, { types })
    expect(await to.remote.double(new Decimal('0.1'))).toStrictEqual(new Decimal('0.2'))
    const error = await failure(to.remote.pay())
    expect([error instanceof NoFunds, String(error.short), error.mayHaveRun]).toEqual([
      true,
      '0.10000000000000000001',
      true,
    ])
  })
})

test('an end without the name gets the encoded value, and one whose decode throws fails that call alone', async () => {
  const { lines, options } = errorLog()
  const { to } = await direct(
    { types, methods: { pay: () => Promise.reject(new NoFunds(3)), one: () => new Decimal(1) }, ...options },
    { types: { Decimal: { is: (value) => value.fake, encode: () => 'not a number', decode: String } } },
  )
  expect(await failure(to.remote.pay())).toMatchObject({ name: 'KiteError', remoteName: 'NoFunds', data: { short: 3 } })
  expect(await failure(to.tell('kite.echo', [{ fake: true }, () => {}]))).toMatchObject({
    message: 'Internal error',
    mayHaveRun: false,
  })
  expect(lines).toEqual([expect.stringContaining('not a number')])
  expect(await to.remote.one()).toBe('1')
})

test('new kinds of value wait for a connection as they were', async () => {
  const url = new URL('https://a.example/')
  const echoed = kite({ url: (await server({ types })).url, types }).tell('kite.echo', [
    [url, new Decimal(2), new Blob(['b'])],
  ])
  url.pathname = '/changed'
  const [first, second, third] = await echoed
  expect([first.href, second, await third.text()]).toEqual(['https://a.example/', new Decimal(2), 'b'])
})

test('a blob that is too large points to .stream(), and one that cannot be read fails its call alone', async () => {
  const path = join(scratchFolder(), 'file')
  writeFileSync(path, 'before')
  const stale = await openAsBlob(path)
  writeFileSync(path, 'afterwards')
  const { to } = await direct({
    limits: { messageBytes: 10_000 },
    methods: { stale: () => stale, items: () => ReadableStream.from([1, stale, 2]) },
  })
  expect(await failure(to.tell('kite.echo', new Blob([new Uint8Array(10_001)])))).toMatchObject({
    type: 'tooLarge',
    message: expect.stringContaining('.stream()'),
  })
  const [sent, given, after] = [failure(to.tell('kite.echo', stale)), failure(to.remote.stale()), to.tell('kite.ping')]
  expect([await sent, await given, await after]).toMatchObject([
    { type: 'sendError', mayHaveRun: false },
    { type: 'genericError', message: 'Internal error' },
    'pong',
  ])
  expect(await failure(collect(to.remote.items()))).toBeInstanceOf(KiteError)
})

test.each([0, 1_700_000_000_000, 1_700_000_000_123, -1, 8e15])(
  "MessagePack's timestamp %i is read as a Date",
  (time) => {
    expect(unpack(new Packr({ useRecords: false }).pack([new Date(time)]))).toEqual([new Date(time)])
  },
)

test('a toJSON that copies its own object does not send itself', async () => {
  const user = {
    name: 'ada',
    password: 'secret',
    toJSON() {
      return { ...this, password: undefined }
    },
  }
  const { to } = await direct({ methods: { user: () => user } })
  expect(Object.entries(await to.remote.user())).toEqual([
    ['name', 'ada'],
    ['password', undefined],
  ])
})

test('onError sees what a getter threw, and not our error that quotes it', async () => {
  const row = Object.defineProperty({}, 'owner', { enumerable: true, get: () => JSON.parse('SELECT secret') })
  const { to } = await direct({ methods: { row: () => row }, onError: (error) => new Error(error.name) })
  expect((await failure(to.remote.row())).message).toBe('SyntaxError')
})
