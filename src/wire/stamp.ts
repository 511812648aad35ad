import { type Identity, type KiteInfo, toIdentity, toInfo } from './description.js'
import { isRecord } from './error.js'
import { pack } from './packed.js'

/** Who is at the other end of a circuit, according to the router. */
export interface Stamp {
  kite: KiteInfo
  identity: Identity | undefined
}

/** Identities expire by the clock of whoever verified them, so a stamp gives the time left. */
export const writeStamp = (kite: KiteInfo, identity: Identity | undefined): object => ({
  kite,
  identity,
  expiresIn: identity?.expiresAt && identity.expiresAt - Date.now(),
})

export function readStamp(stamp: unknown): Stamp {
  const { kite, identity, expiresIn } = isRecord(stamp) ? stamp : ({} as Record<string, unknown>)
  return { kite: toInfo(kite), identity: toIdentity(identity, expiresIn) }
}

/** Whether two identities give the same rights: they differ in nothing but when they expire. */
export function sameRights(a: Identity | undefined, b: Identity | undefined): boolean {
  if (!a || !b) return a === b
  try {
    const first = pack({ ...a, expiresAt: 0 })
    const second = pack({ ...b, expiresAt: 0 })
    return first.length === second.length && first.every((byte, at) => byte === second[at])
  } catch {
    return false
  }
}
