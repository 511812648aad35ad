import type { Connection } from '../connection/connection.js'
import { crowdTermsFor } from '../connection/crowd.js'
import { after, type Timer } from '../link/time.js'
import type { Extension } from '../server/extension.js'

/** Fewer kites than this are back within one handshake's time. */
const CROWD = 1000
/** A count that is out by less than this factor is good enough. */
const GROWTH = 1.5
/** While the count rises by more than this factor in so many milliseconds, a crowd is still coming in, and goes first. */
const [SETTLED, SETTLE_TIME] = [1.05, 5000]
/** So many are told at a time, with so many milliseconds in between. Each of them acknowledges it. */
const [BATCH, BATCH_PAUSE] = [100, 100]

/** Oldest first. */
type Counted = Iterable<Pick<Connection, 'notify'>> & { readonly size: number }

/** Tells a listener's older kites how many they have become. Their handshakes gave only the count of that moment. */
export class Census implements Extension {
  readonly #connections: Counted
  /** The lowest count since they were last told. */
  #least = 0
  #timer: Timer | undefined

  constructor(connections: Counted) {
    this.#connections = connections
  }

  linked(): void {
    const { size } = this.#connections
    this.#least = Math.min(this.#least, size)
    if (!this.#timer && size >= Math.max(GROWTH * this.#least, CROWD)) this.#countLater(size)
  }

  close(): void {
    clearTimeout(this.#timer)
  }

  #countLater(before: number): void {
    this.#timer = after(SETTLE_TIME, () => this.#count(before), true)
  }

  #count(before: number): void {
    const { size } = this.#connections
    if (size > SETTLED * before) this.#countLater(size)
    else {
      this.#least = size
      // Each of the rest found at least these here when it came.
      this.#tell([...this.#connections].slice(0, size / GROWTH), { crowd: crowdTermsFor(size) })
    }
  }

  #tell(untold: Pick<Connection, 'notify'>[], notice: Record<string, unknown>): void {
    for (const connection of untold.splice(0, BATCH)) connection.notify(notice)
    this.#timer = untold.length ? after(BATCH_PAUSE, () => this.#tell(untold, notice), true) : undefined
    // The count may have risen meanwhile.
    this.linked()
  }
}
