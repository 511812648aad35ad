import type { Kite } from '../kite/api.js'
import type { ListenerParts } from '../server/extension.js'
import type { Identity } from '../wire/description.js'
import { toJson } from '../wire/json-view.js'

/** Identities that have a kite at once. The one that was used longest ago finishes its calls and is closed. */
const MAX_CALLERS = 1000

/** The kites that make the gateway's calls, one for each identity. */
export class Callers {
  readonly #kites = new Map<string, Kite>()
  readonly #retiring = new Set<Kite>()

  constructor(readonly router: Pick<ListenerParts, 'kiteInside'>) {}

  for(identity: Identity | undefined): Kite {
    // Each request is checked against its own expiry, so tokens of one user share a kite.
    const key = toJson({ ...identity, expiresAt: undefined })
    const kite = this.#kites.get(key) ?? this.#make(key, identity)
    this.#kites.delete(key)
    this.#kites.set(key, kite)
    for (const [oldest, retired] of this.#kites) {
      if (this.#kites.size <= MAX_CALLERS) break
      this.#kites.delete(oldest)
      this.#retiring.add(retired)
      void retired.close({ drain: true }).then(() => this.#retiring.delete(retired))
    }
    return kite
  }

  async close(): Promise<void> {
    await Promise.all([...this.#kites.values(), ...this.#retiring].map((kite) => kite.close()))
  }

  #make(key: string, identity: Identity | undefined): Kite {
    const kite = this.router.kiteInside({ name: 'gateway' }, identity)
    const forget = (): unknown => this.#kites.get(key) === kite && this.#kites.delete(key)
    return kite.on('close', forget).on('error', forget)
  }
}
