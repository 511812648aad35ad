import type { Kite } from '../kite/api.js'
import type { InsideKite, ListenerParts } from '../server/extension.js'
import type { Identity } from '../wire/description.js'
import { toJson } from '../wire/json-view.js'

/** Identities that have a kite at once. The one that was used longest ago finishes its calls and is closed. */
const MAX_CALLERS = 1000

/** The kites that make the gateway's calls, one for each identity. */
export class Callers {
  readonly #kites = new Map<string, InsideKite>()
  readonly #retiring = new Set<Kite>()

  constructor(readonly router: Pick<ListenerParts, 'kiteInside'>) {}

  for(identity: Identity | undefined): InsideKite {
    // Each request is checked against its own expiry, so tokens of one user share a kite.
    const key = toJson({ ...identity, expiresAt: undefined })
    const kite = this.#kites.get(key) ?? this.#make(key, identity)
    this.#kites.delete(key)
    this.#kites.set(key, kite)
    for (const [oldest, { kite: retired }] of this.#kites) {
      if (this.#kites.size <= MAX_CALLERS) break
      this.#kites.delete(oldest)
      this.#retiring.add(retired)
      void retired.close({ drain: true }).then(() => this.#retiring.delete(retired))
    }
    return kite
  }

  async close(): Promise<void> {
    await Promise.all(
      [...[...this.#kites.values()].map(({ kite }) => kite), ...this.#retiring].map((kite) => kite.close()),
    )
  }

  #make(key: string, identity: Identity | undefined): InsideKite {
    const inside = this.router.kiteInside({ name: 'gateway' }, identity)
    const forget = (): unknown => this.#kites.get(key) === inside && this.#kites.delete(key)
    inside.kite.on('close', forget).on('error', forget)
    return inside
  }
}
