import type { Proof, Sealer } from '../connection/sealer.js'
import { encoder } from '../link/bytes.js'
import type { HeldLink } from '../session/held-link.js'
import type { KiteInfo } from '../wire/description.js'
import { toInfo } from '../wire/description.js'
import { errorFromFields, isRecord, type KiteError, refusal } from '../wire/error.js'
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
  /** Whom it deals with: public keys, a function that gets the key and what its holder says of itself, or anyone. */
  trust: readonly string[] | ((publicKey: string, info: KiteInfo) => boolean | Promise<boolean>) | 'any'
  /** Also deals with ends that cannot seal, and lets its router call its methods. Default false. */
  allowPlain?: boolean
  /** `false` says that `url` is no router, so that nothing which claims to be one gets a plain session. Default true. */
  router?: boolean
}

const PROLOGUE = encoder.encode('kitemesh seal 1')

function toTrust(trust: SealOptions['trust']): Sealer['trusts'] {
  if (trust === 'any') return () => true
  if (typeof trust === 'function') return trust
  if (!Array.isArray(trust)) throw new TypeError("sealed() needs trust: a list of public keys, a function, or 'any'")
  // The lines of a file may be blank, or comments.
  const read = (text: string, at: number): string | never[] =>
    /^\s*(#.*\s*)?$/.test(text) ? [] : keyToText('public', keyFromText('public', text, `trust[${at}]`))
  const keys = new Set(trust.flatMap(read))
  return (publicKey) => keys.has(publicKey)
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
  const { key: given, trust, allowPlain = false, router = true } = options ?? {}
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
    router,
    trusts: toTrust(trust),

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
