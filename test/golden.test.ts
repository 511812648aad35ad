// These bytes are wire version 1. They never change: a failure here means that released kites would be misread.
import { deepStrictEqual } from 'node:assert'
import { readFileSync } from 'node:fs'
import { KiteError, method } from 'kitemesh'
import { expect, test } from 'vitest'
import { greeting } from '../src/wire/greeting.js'
import { pack, unpack } from '../src/wire/packed.js'
import { readyKite, router, server, until } from './support/mesh.js'
import { rawSocket } from './support/raw.js'

const golden = JSON.parse(readFileSync(new URL('../docs/golden-v1.json', import.meta.url)))
const bytes = (hex) => Buffer.from(hex.replaceAll(' ', ''), 'hex')

const VALUES = {
  json: { a: [null, true, 1, 300, -1, 0.5, 'é'] },
  undefined: undefined,
  date: new Date(1000),
  bigint: -255n,
  map: new Map([[1, 2]]),
  set: new Set([1]),
  error: new TypeError('x'),
  uint8array: new Uint8Array([1]),
  buffer: Buffer.from([1]),
  int16array: new Int16Array([-2]),
  surrogate: '\ud800',
}

test.each(Object.keys(VALUES))('the value %s', (name) => {
  expect(Buffer.from(pack(VALUES[name]))).toEqual(bytes(golden.values[name]))
  deepStrictEqual(unpack(bytes(golden.values[name])), VALUES[name])
})

test('the greeting', () => {
  expect(JSON.parse(greeting({ id: 'a' }, 0))).toEqual(golden.greeting)
})

const methods = {
  square: (x) => x * x,
  apply: method((ctx, f) => f(ctx.kite.id)),
  count: () => ReadableStream.from([7]),
  fail: () => Promise.reject(new KiteError('no', { code: 1 })),
}

/** Plays the dialler's side. Each expected run of messages must arrive, in whichever frames. */
async function replay(url, wrap, opening = []) {
  const raw = await rawSocket(url)
  raw.socket.send(JSON.stringify(golden.greeting))
  for (const hex of [golden.open, ...opening]) {
    const before = Math.max(raw.received.length, 1)
    raw.socket.send(bytes(hex))
    await until(() => expect(raw.received.length).toBeGreaterThan(before))
  }
  for (const { send, expect: expected } of golden.conversation) {
    raw.socket.send(wrap(bytes(send)))
    for (const hex of expected)
      await until(() => expect(Buffer.concat(raw.received).toString('hex')).toContain(hex.replaceAll(' ', '')))
  }
}

test('a conversation with a server', async () => {
  const hub = await server({ methods })
  await replay(hub.url, (frame) => frame)
  await until(() => expect(hub.connections).toEqual([]))
})

test('the same over a circuit', async () => {
  const { url } = await router()
  const callee = await readyKite({ url, id: 'b', methods })
  const onCircuit = (frame) =>
    Buffer.concat([bytes('12 00000001'), bytes(frame.length.toString(16).padStart(8, '0')), frame])
  await replay(url, onCircuit, [golden.openCircuit, onCircuit(bytes(golden.open)).toString('hex')])
  await until(() => expect(callee.connections).toEqual([]))
})
