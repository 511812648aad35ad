import { deepStrictEqual } from 'node:assert'
import fc from 'fast-check'
import { KiteError } from 'kitemesh'
import { Packr } from 'msgpackr'
import { expect, test } from 'vitest'
import { freeze, pack } from '../src/wire/packed.js'
import { Reader } from '../src/wire/reader.js'
import { range } from './support/range.js'

const SEEDED = { seed: 20261, numRuns: 1000 }
const read = (bytes) => new Reader(Buffer.from(bytes), 0).value(256)
const anything = fc.anything({
  withBigInt: true,
  withMap: true,
  withSet: true,
  withTypedArray: true,
  stringUnit: fc.integer({ min: 0, max: 0xffff }).map((code) => String.fromCharCode(code)),
  key: fc.oneof(fc.string(), fc.constantFrom('__proto__', 'constructor')),
})

test('any value comes back equal', () => {
  fc.assert(
    fc.property(fc.tuple(anything, fc.date({ noInvalidDate: true })), (value) =>
      deepStrictEqual(freeze(value).unpack(), value),
    ),
    SEEDED,
  )
})

test('plain data is ordinary MessagePack, which msgpackr reads and writes', () => {
  const other = new Packr({ useRecords: false, variableMapSize: true })
  const plain = fc
    .json()
    .filter((text) => !text.includes('__proto__'))
    .map((text) => JSON.parse(text))
  fc.assert(
    fc.property(plain, (value) => {
      deepStrictEqual(other.unpack(pack(value)), value)
      deepStrictEqual(read(other.pack(value)), value)
    }),
    SEEDED,
  )
})

test('a changed or shortened encoding gives a value or a KiteError, and nothing else', () => {
  const change = fc.array(fc.tuple(fc.nat(), fc.nat(255)), { maxLength: 4 })
  fc.assert(
    fc.property(anything, change, fc.nat(), (value, changes, cut) => {
      const bytes = pack(value)
      for (const [at, byte] of changes) bytes[at % bytes.length] = byte
      try {
        read(bytes.subarray(0, cut % (bytes.length * 2)))
      } catch (error) {
        expect(error).toBeInstanceOf(KiteError)
      }
    }),
    SEEDED,
  )
})

test.each([
  ['a reference extension', [0xd6, 0x70, 0, 0, 0, 1], 'extension 112'],
  ['an id extension', [0xd6, 0x69, 0, 0, 0, 1, 0x90], 'extension 105'],
  ['a record extension', [0xd4, 0x72, 0x40, 0x90], 'extension 114'],
  ['an array that claims four billion items', [0xdd, 255, 255, 255, 255, 1], 'cut short'],
  ['a string that claims four billion bytes', [0xdb, 255, 255, 255, 255, 1], 'cut short'],
  ['100,000 nested arrays', Array(100_000).fill(0x91), 'nested deeper'],
  ['100,000 nested extensions', Array(100_000).fill([0xd4, 3]).flat(), 'misplaced extension'],
  ['the unused marker', [0xc1], '0xc1'],
])('%s is refused', (_, bytes, message) => {
  expect(() => read(bytes)).toThrow(message)
})

test('a value that doubles at each level is stopped at the size limit', () => {
  let value = ['leaf']
  for (let level = 0; level < 60; level++) value = [value, value]
  expect(() => pack(value)).toThrow('limits.messageBytes')
})

test('keys and short texts that differ in one place are told apart, in any script', () => {
  const texts = range(50).flatMap((length) =>
    range(length + 1).flatMap((at) => ['b', 'é', '\0'].map((odd) => 'a'.repeat(at) + odd + 'a'.repeat(length - at))),
  )
  const records = texts.map((text) => ({ [text]: text, '': 0 }))
  for (const _ of range(2)) expect(read(pack(records))).toEqual(records)
})
