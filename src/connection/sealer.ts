import type { Link } from '../link/link.js'
import type { Log } from '../report/logger.js'
import type { HeldLink } from '../session/held-link.js'
import type { KiteInfo } from '../wire/description.js'
import { type KiteError, refusal } from '../wire/error.js'
import { isPassing, tryLater } from '../wire/try-later.js'

/** Encrypts sessions from kite to kite. Made by `sealed()` from `kitemesh/sealed`. */
export interface Seal {
  /** This end's own. */
  readonly publicKey: string
}

/** What the other end of a sealed link has proved: its key, and that the holder describes itself so. */
export interface Proof {
  readonly publicKey: string
  readonly kite: KiteInfo
}

interface Sealed {
  readonly link: Link
  readonly proof: Proof
}

/** What a seal is inside. */
export interface Sealer extends Seal {
  readonly allowPlain: boolean
  /** Whether a kite's `url` may turn out to be a router. */
  readonly router: boolean
  trusts(publicKey: string, info: KiteInfo): boolean | Promise<boolean>
  /** Gives nothing if the other end cannot seal. `check` throws to stop before this end has shown itself. */
  open(link: HeldLink, own: KiteInfo, check: (proof: Proof) => Promise<void>): Promise<Sealed | undefined>
  accept(link: HeldLink, own: KiteInfo, offer: unknown): Promise<Sealed>
}

export const cannotSeal = (): KiteError =>
  refusal(
    'permissionDenied',
    'One end seals its sessions, and the other cannot. Give both a seal (--seal on the command line), or set allowPlain',
  )

/** Throws unless the other end is trusted, and is the kite that it was said to be. A kite trusts itself. */
export async function checkProof(
  { seal, info, log }: { seal: Sealer | undefined; info: KiteInfo; log: Log },
  { publicKey, kite }: Proof,
  said: KiteInfo | undefined,
): Promise<void> {
  if (said && (said.id !== kite.id || said.name !== kite.name))
    throw refusal('permissionDenied', `The sealed session does not lead to the kite "${said.name}" (${said.id})`)
  let trusted = publicKey === seal?.publicKey && kite.id === info.id
  try {
    trusted ||= (await seal?.trusts(publicKey, { ...kite })) === true
  } catch (error) {
    log('warning', 'The trust function failed', error)
    if (isPassing(error)) throw tryLater('The key')
  }
  if (!trusted)
    throw refusal('permissionDenied', `The key ${publicKey} of "${kite.name}" is not trusted by "${info.name}"`)
}
