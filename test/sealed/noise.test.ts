import { createRequire } from 'node:module'
import { memoryPair, transportPair } from 'kitemesh/testing'
import { describe, expect, test, vi } from 'vitest'
import { nodePlatform } from '../../src/entry/node-platform.js'
import { SealedLink } from '../../src/sealed/link.js'
import { nodePrimitives } from '../../src/sealed/node-primitives.js'
import { HandshakeState, joined } from '../../src/sealed/noise.js'
import { portablePrimitives } from '../../src/sealed/portable-primitives.js'
import { newSecret } from '../../src/sealed/primitives.js'
import { conforms } from '../support/conforms.js'

const bytes = (text) => new Uint8Array(Buffer.from(text))
const text = (given) => Buffer.from(given).toString()
const PROLOGUE = bytes('a prologue')

function end(primitives, initiator) {
  const secret = newSecret()
  const publicKey = primitives.publicKey(secret)
  return Object.assign(new HandshakeState(primitives, initiator, { secret, publicKey }, PROLOGUE), { publicKey })
}

// Its loader would give a path to fetch.
vi.stubGlobal('fetch', undefined)
const noiseC = await new Promise((resolve) => createRequire(import.meta.url)('noise-c.wasm')(resolve))
vi.unstubAllGlobals()

describe.each(Object.entries({ nodePrimitives, portablePrimitives }))('with %s', (_, primitives) => {
  test.each([true, false])('the handshake and its ciphers agree with Noise-C. We initiate: %s', (initiator) => {
    const { NOISE_ROLE_INITIATOR, NOISE_ROLE_RESPONDER, NOISE_DH_CURVE25519 } = noiseC.constants
    const [secret, publicKey] = noiseC.CreateKeyPair(NOISE_DH_CURVE25519)
    const theirs = noiseC.HandshakeState(
      'Noise_XX_25519_ChaChaPoly_SHA256',
      initiator ? NOISE_ROLE_RESPONDER : NOISE_ROLE_INITIATOR,
    )
    const ours = end(primitives, initiator)
    theirs.Initialize(PROLOGUE, secret)
    for (const step of [0, 1, 2]) {
      const payload = bytes(`step ${step}`)
      const weWrite = step % 2 !== Number(initiator)
      expect(
        text(weWrite ? theirs.ReadMessage(ours.write(payload), true) : ours.read(theirs.WriteMessage(payload))),
      ).toBe(`step ${step}`)
    }
    expect([[...ours.theirKey], [...theirs.GetRemotePublicKey()]]).toEqual([[...publicKey], [...ours.publicKey]])
    const [{ sending, receiving }, [send, receive]] = [ours.split(), theirs.Split()]
    for (let n = 0; n < 300; n++) {
      expect(text(receive.DecryptWithAd(new Uint8Array(), joined(...sending.encrypt(bytes(`to ${n}`)))))).toBe(
        `to ${n}`,
      )
      expect(text(receiving.decrypt(send.EncryptWithAd(new Uint8Array(), bytes(`from ${n}`))))).toBe(`from ${n}`)
    }
  })

  test('a key of low order is refused', () => {
    const responder = end(primitives, false)
    responder.read(new Uint8Array(32))
    expect(() => responder.write(new Uint8Array())).toThrow()
  })
})

function ciphers() {
  const ends = [end(nodePrimitives, true), end(portablePrimitives, false)]
  for (const step of [0, 1, 0]) ends[1 - step].read(ends[step].write(new Uint8Array()))
  return ends.map((each) => each.split())
}

const sealing = ({ links, ...rest }, keys = ciphers()) => ({
  ...rest,
  links: [
    new SealedLink(links[0], keys[0]),
    links[1].then?.((link) => new SealedLink(link, keys[1])) ?? new SealedLink(links[1], keys[1]),
  ],
})

describe('a sealed link in memory', () => conforms(() => sealing({ links: memoryPair() })))
describe('a sealed link over TCP', () =>
  conforms(async () => sealing(await transportPair(nodePlatform.transports.tcp, 'tcp://127.0.0.1:0'))))

test('a message that is cut where one Noise message ends is not delivered', () => {
  const [keys, sent, got] = [ciphers(), [], []]
  const inner = {
    send: (message) => sent.push(message),
    start: ({ message }) => Object.assign(inner, { message }),
    close: vi.fn(),
  }
  new SealedLink(inner, keys[0]).send(new Uint8Array(100_000))
  new SealedLink(inner, keys[1]).start({ message: (message) => got.push(message) })
  inner.message(sent[0].subarray(0, 65_535))
  expect([got, inner.close.mock.calls]).toEqual([[], [['dead']]])
})
