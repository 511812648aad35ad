import type { Connection, ConnectionState } from '../connection/connection.js'
import { MAX_FOLLOWED } from '../connection/settings.js'
import type { Extension } from '../listener/extension.js'
import type { Query } from '../wire/registry.js'
import type { Asker } from './access.js'
import type { KontrolServerParts } from './parts.js'

type Dependencies = Pick<KontrolServerParts, 'settings' | 'registry' | 'access'>

/** Says how long a kite that is not listed is still worth waiting for. */
export class ExpectedKites implements Extension {
  readonly #parts: Dependencies
  /** Until this time after a start, kites from before a restart of kontrol may still be reconnecting. */
  #youngUntil = 0
  /** Whether a kite has come that had lost its session, or could not get in. */
  #restarted = false

  constructor(parts: Dependencies) {
    this.#parts = parts
    void this.listening()
  }

  async listening(): Promise<void> {
    this.#youngUntil = performance.now() + Math.min(this.#parts.settings.resumeWithin, MAX_FOLLOWED)
  }

  linked({ incarnation }: Connection, before: ConnectionState): void {
    this.#restarted ||= before === 'new' && incarnation.returning
  }

  /** In milliseconds. It is 0 for a name that never was, or that has said goodbye. */
  async expected(asker: Asker, query: Query, balanced: boolean): Promise<number> {
    const { registry, access } = this.#parts
    const away = await access.permitted('see', asker, registry.findAway(access.selector(asker, query, balanced)))
    const until = away.reduce(
      (last, { awayUntil = 0 }) => Math.max(last, awayUntil),
      this.#restarted ? this.#youngUntil : 0,
    )
    return Math.ceil(Math.max(until - performance.now(), registry.replicas?.unsettled ?? 0))
  }
}
