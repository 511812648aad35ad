import { isSource } from '../topics/batch.js'
import { randomHex } from '../util/bytes.js'
import { now } from '../util/time.js'

/**
 * The time since which some router or other has been on NATS without a break. Of any router that was cut off before
 * that, nobody knows. All routers come to agree on it, and on a name for it.
 */
export class Vigil {
  #name = ''
  #since = Infinity

  /** Two that began within `slack` milliseconds are one, as each looks younger from afar. */
  constructor(readonly slack: number) {}

  get name(): string {
    return this.#name
  }

  /** Below 0 until this router has first reached NATS. */
  get age(): number {
    return now() - this.#since
  }

  /** This router has reached NATS, and may be the only one. */
  begin(): void {
    this.#name = randomHex(5)
    this.#since = now()
  }

  /** Takes what another router says of its own. */
  join(name: unknown, age: unknown): void {
    if (!isSource(name) || !Number.isFinite(age)) return
    const older = (age as number) - this.age
    if (older > this.slack || (older > -this.slack && (name as string) < this.#name)) this.#name = name as string
    if (older > 0) this.#since -= older
  }
}
