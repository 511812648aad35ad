import type { Asker } from '../kontrol/access.js'
import type { Entry } from '../kontrol/entry.js'
import { MultiMap } from '../link/multimap.js'
import type { Leg } from './port.js'

/** A live circuit: who opened it, and to whom. */
export interface Crossing {
  readonly asker: Asker
  readonly to: Pick<Entry, 'info' | 'owner'>
  readonly leg: Leg
}

const pairOf = ({ asker, to }: Crossing): string =>
  JSON.stringify([asker.info.id, asker.identity?.username, to.info.id])

/** The live circuits of a router, by each thing that they are looked up by. */
export class Crossings {
  /** By the caller's verified username. */
  readonly #byUser = new MultiMap<string | undefined, Crossing>()
  readonly #byCallee = new MultiMap<string, Crossing>()
  readonly #byLeg = new Map<Leg, Crossing>()
  readonly #pairs = new Map<string, number>()

  get size(): number {
    return this.#byLeg.size
  }

  /** Those that this user opened, or that anyone did. */
  ofUser(username: string | undefined): Iterable<Crossing> {
    return username === undefined ? this.#byLeg.values() : this.#byUser.get(username)
  }

  toCallee(id: string): Crossing[] {
    return [...this.#byCallee.get(id)]
  }

  /** Given the caller's half. */
  onLeg(leg: Leg): Crossing | undefined {
    return this.#byLeg.get(leg)
  }

  /** How many there are between the same two kites. */
  countLike(crossing: Crossing): number {
    return this.#pairs.get(pairOf(crossing)) ?? 0
  }

  /** Gives the function that removes it. */
  add(crossing: Crossing): () => void {
    const { asker, to, leg } = crossing
    const [pair, username] = [pairOf(crossing), asker.identity?.username]
    this.#pairs.set(pair, (this.#pairs.get(pair) ?? 0) + 1)
    this.#byUser.add(username, crossing)
    this.#byCallee.add(to.info.id, crossing)
    this.#byLeg.set(leg, crossing)
    return () => {
      const left = (this.#pairs.get(pair) ?? 1) - 1
      if (left) this.#pairs.set(pair, left)
      else this.#pairs.delete(pair)
      this.#byUser.delete(username, crossing)
      this.#byCallee.delete(to.info.id, crossing)
      this.#byLeg.delete(leg)
    }
  }
}
