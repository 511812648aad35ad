import { atMost } from '../link/time.js'
import { INFO_FIELDS } from '../wire/description.js'
import type { Query } from '../wire/registry.js'

/** The least that calls wait for a scout after kontrol has answered. */
const GRACE = 50

/** Whether one kite could be meant by both. A version may be a range, so it rules nothing out. */
export const mayOverlap = (a: Query, b: Query): boolean =>
  INFO_FIELDS.every((field) => field === 'version' || !a[field] || !b[field] || a[field] === b[field])

/**
 * A session that is opened to whichever kite the router finds for a query, while kontrol is still being asked who matches.
 * It saves the first call a round trip. If it fails, the call goes the usual way.
 */
export class Scout {
  /** Gives the id of the kite, or nothing. */
  readonly outcome: Promise<string | undefined>
  readonly #startedAt = performance.now()
  #settle: ((id: string | undefined) => void) | undefined

  constructor(
    readonly query: Query,
    readonly giveUp: () => void,
  ) {
    this.outcome = new Promise((resolve) => {
      this.#settle = resolve
    })
  }

  get searching(): boolean {
    return !!this.#settle
  }

  settle(id?: string): void {
    this.#settle?.(id)
    this.#settle = undefined
  }

  /** Waits for its outcome, though no longer than kontrol's answer took: it may have been sent to a dead router. */
  async finish(): Promise<void> {
    await atMost(Math.max(performance.now() - this.#startedAt, GRACE), this.outcome)
    if (this.searching) this.giveUp()
  }
}
