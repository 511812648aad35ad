import { deepStrictEqual, equal, ok } from 'node:assert'
import { gzipSync } from 'node:zlib'
import { textOf } from '../../src/gateway/body.js'
import { Schemas } from '../../src/gateway/schemas.js'
import { keyFromText, keyToText } from '../../src/sealed/keys.js'
import { SealedLink } from '../../src/sealed/link.js'
import { nodePrimitives } from '../../src/sealed/node-primitives.js'
import { HandshakeState } from '../../src/sealed/noise.js'
import { sealWith } from '../../src/sealed/sealer.js'
import { fromCursor, Tag, toCursor } from '../../src/topics/batch.js'
import { BatchWriter } from '../../src/topics/batch-writer.js'
import { Reception } from '../../src/topics/reception.js'
import { KiteError } from '../../src/wire/error.js'
import { parseExact } from '../../src/wire/exact-json.js'
import { Frame, handshakeFrame } from '../../src/wire/frames.js'
import { pack } from '../../src/wire/packed.js'
import { Reader } from '../../src/wire/reader.js'
import { skipValue } from '../../src/wire/skip.js'
import { weighJson } from '../../src/wire/weigh-json.js'
import { PacedLink } from '../../transports/paced.js'
import { limits, refusedCleanly, stubLink } from './tools.js'

function extension(type, content) {
  const data = pack(content)
  return Buffer.of(0xc7, data.length, type, ...data)
}

function batch() {
  const [writer, who] = [new BatchWriter(), pack({ id: 'a', name: 'b' })]
  writer.add(Tag.position, new Map([['s', 1]]))
  writer.add(Tag.listing)
  writer.add(Tag.joined, 'k', who, pack({ nick: 'x' }))
  writer.add(Tag.listed)
  writer.add(Tag.from, 's', who)
  writer.add(Tag.at, 1_800_000_000_000)
  writer.add(Tag.message, 2, pack([new Date(0), 'text']))
  writer.add(Tag.gap, 's', 9)
  writer.add(Tag.left, 'k')
  return writer.finish()
}

const secret = new Uint8Array(32).fill(7)
const key = { secret, publicKey: nodePrimitives.publicKey(secret) }
const sealer = sealWith(nodePrimitives, { key: keyToText('private', secret), trust: 'any' })
const junk = (size) => new Uint8Array(size).fill(9)

/** Two ends after a real handshake. */
function ciphers() {
  const ends = [true, false].map((initiates) => new HandshakeState(nodePrimitives, initiates, key, junk(1)))
  for (const step of [0, 1, 0]) ends[1 - step].read(ends[step].write(junk(0)))
  return ends.map((end) => end.split())
}
const [, { receiving }] = ciphers()

const isTextFault = (error) => error instanceof KiteError || /is not UTF-8 text|key for sealing/.test(error.message)

export const FEATURES = {
  'newer values': {
    seeds: [
      Buffer.concat([
        Buffer.of(0x96),
        extension(10, ['https://example.com/a?b']),
        extension(11, ['/a+(b)/gi']),
        extension(12, ['text/plain', 'name', 5, junk(3)]),
        extension(13, ['Money', { cents: 1 }]),
        Buffer.of(0xd6, 255, 0, 0, 0, 1, 0xc7, 12, 255, ...junk(12)),
      ]),
    ],
    run(input) {
      const reader = new Reader(input, 0, undefined, 1e6, (_, encoded) => encoded.cents.toFixed())
      const skip = () => {
        const cursor = { bytes: input, at: 0 }
        skipValue(cursor, () => {})
        return cursor.at
      }
      refusedCleanly(() => {
        reader.value(32)
        equal(skip(), reader.at)
      })
      refusedCleanly(skip)
    },
  },
  'topic batches': {
    seeds: [batch()],
    run: (input) => refusedCleanly(() => new Reception('t', { limits, log() {} }, 0).receive(input)),
  },
  cursors: {
    seeds: ['0a1b2c3d4e5f6a7b-17'],
    run: (input) =>
      refusedCleanly(() => {
        const place = fromCursor(String(input))
        deepStrictEqual(fromCursor(toCursor(...place)), place)
      }),
  },
  'steps of a seal': {
    seeds: [
      junk(32),
      // A key of low order, with which no secret can be agreed.
      new Uint8Array(32),
      handshakeFrame(Frame.accept, { seal: junk(110) }),
      handshakeFrame(Frame.refuse, { type: 'disconnect' }),
    ],
    async run(input, random) {
      const link = { send() {}, next: async () => input }
      const step = random(2) ? sealer.open(link, {}, () => {}) : sealer.accept(link, {}, input)
      const outcome = await step.catch((error) => ok(error instanceof KiteError, error))
      equal(outcome, undefined)
    },
  },
  'sealed messages': {
    seeds: [junk(16), junk(200)],
    run(input) {
      const inner = Object.assign(stubLink(), { close: () => Object.assign(inner, { closed: true }) })
      new SealedLink(inner, { receiving }).start({ message: () => ok(false, 'A forged message was delivered') })
      inner.receiver.message(input)
      ok(inner.closed)
    },
  },
  'keys for sealing': {
    seeds: [`# kmpub1-comment\r\n${keyToText('private', secret)}\n`],
    run: (input) => refusedCleanly(() => equal(keyFromText('private', input, 'It').length, 32), isTextFault),
  },
  'posts on a data channel': {
    seeds: [Buffer.of(1, 0, 0, 0, 9, 2), Buffer.of(1, 0, 0, 0, 0, 3), Buffer.of(0, 0, 0, 0, 2, 5, 6, 0, 0)],
    run(input) {
      let receive
      const listen = (received) => {
        receive = received
        return true
      }
      const link = new PacedLink({
        chunk: 100,
        window: 400,
        slack: { share: 0.2, ms: 15, most: 1e6 },
        listen,
        post() {},
        close() {},
      })
      link.limit(4096)
      link.start({ message() {}, drain() {}, close() {} })
      for (const post of [input, input, Buffer.of(2)]) receive(post)
    },
  },
  'HTTP bodies': {
    seeds: ['[1234567890123456,"a\\"9007199254740993",{"b":-1.5e300}]', gzipSync('[{"a":9007199254740992}]')],
    run(input) {
      const read = () => {
        const text = textOf(input, { 'content-encoding': input[0] === 0x1f ? 'gzip' : '' }, 65_536)
        weighJson(text, 1e6, 32)
        deepStrictEqual(parseExact(text), JSON.parse(text))
      }
      refusedCleanly(read, (error) => isTextFault(error) || error instanceof SyntaxError)
    },
  },
  'JSON Schemas': {
    seeds: [
      JSON.stringify({ $ref: '#/$defs/a', required: ['id'], $defs: { a: { properties: { id: { $ref: '#' } } } } }),
    ],
    run(input) {
      let schema
      try {
        schema = JSON.parse(input)
      } catch {}
      const schemas = new Schemas()
      JSON.stringify([schemas.argumentsOf([{ schema }]), schemas.fieldsOf({ schema }, true), schemas.components])
    },
  },
}
