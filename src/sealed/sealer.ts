import type { Proof, Sealer } from '../connection/sealer.js'
import type { HeldLink } from '../session/held-link.js'
import { encoder } from '../util/bytes.js'
import type { KiteInfo } from '../wire/description.js'
import { toInfo } from '../wire/description.js'
import { errorFromFields, isRecord, type KiteError, refusal } from '../wire/error.js'
import { isPlain } from '../wire/extensions.js'
import { Frame, HEADER, handshakeFrame } from '../wire/frames.js'
import { isText, readGreeting } from '../wire/greeting.js'
import { pack, unpack } from '../wire/packed.js'
import type { SealKey } from './keys.js'
import { keyFromText, keyToText } from './keys.js'
import { SealedLink } from './link.js'
import { HandshakeState } from './noise.js'
import type { Primitives } from './primitives.js'

/** The options of `sealed()`. */
export interface SealOptions {
  /** This kite's key pair, its private key, or the content of the file that `kitemesh keygen --seal` wrote. */
  key: Pick<SealKey, 'privateKey'> | string | Uint8Array
  /**
   * Whom it deals with: the public keys of each name, a list of keys, a function that gets the key and what its holder says
   * of itself, or anyone. With a list of several it can only be called.
   */
  trust:
    | Readonly<Record<string, string | readonly string[]>>
    | readonly string[]
    | ((publicKey: string, info: KiteInfo) => boolean | Promise<boolean>)
    | 'any'
  /** Also deals with ends that cannot seal, and lets its router call its methods. Default false. */
  allowPlain?: boolean
  /** `true` lets `tell`, `send` and topics go to a router, in plain text. `false` says that `url` is no router. Default: a router only finds and relays. */
  router?: boolean
}

const PROLOGUE = encoder.encode('kitemesh seal 1')

/** The lines of a file may be blank, or comments. */
const toKeys = (lines: readonly string[], what: string): Set<string> =>
  new Set(
    lines.flatMap((text, at) =>
      /^\s*(#.*\s*)?$/.test(text) ? [] : keyToText('public', keyFromText('public', text, `${what}[${at}]`)),
    ),
  )

function toTrust(trust: SealOptions['trust']): Pick<Sealer, 'trusts' | 'callsOut'> {
  if (trust === 'any') return { trusts: () => true, callsOut: true }
  if (typeof trust === 'function') return { trusts: trust, callsOut: true }
  if (Array.isArray(trust)) {
    const keys = toKeys(trust, 'trust')
    return { trusts: (publicKey) => keys.has(publicKey), callsOut: keys.size < 2 }
  }
  if (!isRecord(trust) || !isPlain(trust))
    throw new TypeError("sealed() needs trust: public keys by name, a list of them, a function, or 'any'")
  const byName = new Map(Object.entries(trust).map(([name, keys]) => [name, toKeys([keys].flat(), `trust.${name}`)]))
  return { trusts: (publicKey, { name }) => byName.get(name)?.has(publicKey) === true, callsOut: true }
}

/** Each message of the handshake is the `seal` of an `open` or `accept` frame, which an end that cannot seal refuses. */
async function nextStep(link: HeldLink, kind: Frame): Promise<Record<string, unknown>> {
  const bytes = await link.next()
  // A wrapped transport may greet twice.
  if (isText(bytes) && readGreeting(bytes)) return nextStep(link, kind)
  const content = typeof bytes === 'string' ? undefined : unpack(bytes, HEADER)
  if (bytes[0] === Frame.refuse) return { refusal: errorFromFields(content) }
  return bytes[0] === kind && isRecord(content) ? content : {}
}

/** A step that fails on the other's bytes or key may have been changed on its way, so another link is worth a try. */
function step(take: () => Uint8Array): Uint8Array {
  try {
    return take()
  } catch {
    throw refusal('disconnect', 'The handshake of the seal was changed on its way')
  }
}

const readStep = (noise: HandshakeState, message: unknown): Uint8Array => step(() => noise.read(message as Uint8Array))

export function sealWith(primitives: Primitives, options: SealOptions): Sealer {
  const { key: given, trust, allowPlain = false, router } = options ?? {}
  const secret = keyFromText('private', isRecord(given) && 'privateKey' in given ? given.privateKey : given, 'key')
  const key = { secret, publicKey: primitives.publicKey(secret) }
  // Each end's description is a payload of the handshake, and so is bound to its key and to this link.
  const proofOf = (noise: HandshakeState, payload: Uint8Array): Proof => ({
    publicKey: keyToText('public', noise.theirKey),
    kite: toInfo(unpack(payload)),
  })

  return {
    publicKey: keyToText('public', key.publicKey),
    allowPlain: allowPlain === true,
    router: router === undefined ? router : router === true,
    ...toTrust(trust),

    async open(link, own, check) {
      const noise = new HandshakeState(primitives, true, key, PROLOGUE)
      link.send(handshakeFrame(Frame.open, { seal: new Uint8Array(noise.write(new Uint8Array())) }))
      const { seal, refusal } = await nextStep(link, Frame.accept)
      if ((refusal as KiteError | undefined)?.type === 'disconnect') throw refusal
      if (!seal) return undefined
      const proof = proofOf(noise, readStep(noise, seal))
      await check(proof)
      link.send(handshakeFrame(Frame.open, { seal: new Uint8Array(noise.write(pack(own))) }))
      return { proof, link: new SealedLink(link, noise.split()) }
    },

    async accept(link, own, offer) {
      const noise = new HandshakeState(primitives, false, key, PROLOGUE)
      readStep(noise, offer)
      link.send(handshakeFrame(Frame.accept, { seal: new Uint8Array(step(() => noise.write(pack(own)))) }))
      const proof = proofOf(noise, readStep(noise, (await nextStep(link, Frame.open)).seal))
      return { proof, link: new SealedLink(link, noise.split()) }
    },
  }
}
