import type { Asker } from '../kontrol/access.js'
import type { Entry } from '../kontrol/entry.js'
import { MultiMap } from '../util/multimap.js'
import type { Leg } from './port.js'

/** A live circuit: who opened it, and to whom. */
export interface RelayedCircuit {
  readonly asker: Asker
  readonly to: Pick<Entry, 'info' | 'owner'>
  readonly leg: Leg
}

const pairOf = ({ asker, to }: RelayedCircuit): string =>
  JSON.stringify([asker.info.id, asker.identity?.username, to.info.id])

/** The live circuits of a router, by each thing that they are looked up by. */
export class CircuitTable {
  /** By the caller's verified username. */
  readonly #byUser = new MultiMap<string | undefined, RelayedCircuit>()
  readonly #byCallee = new MultiMap<string, RelayedCircuit>()
  readonly #byLeg = new Map<Leg, RelayedCircuit>()
  readonly #pairs = new Map<string, number>()

  get size(): number {
    return this.#byLeg.size
  }

  /** Those that this user opened, or that anyone did. */
  ofUser(username: string | undefined): Iterable<RelayedCircuit> {
    return username === undefined ? this.#byLeg.values() : this.#byUser.get(username)
  }

  toCallee(id: string): RelayedCircuit[] {
    return [...this.#byCallee.get(id)]
  }

  /** Given the caller's half. */
  onLeg(leg: Leg): RelayedCircuit | undefined {
    return this.#byLeg.get(leg)
  }

  /** How many there are between the same two kites. */
  countLike(circuit: RelayedCircuit): number {
    return this.#pairs.get(pairOf(circuit)) ?? 0
  }

  /** Gives the function that removes it. */
  add(circuit: RelayedCircuit): () => void {
    const { asker, to, leg } = circuit
    const [pair, username] = [pairOf(circuit), asker.identity?.username]
    this.#pairs.set(pair, (this.#pairs.get(pair) ?? 0) + 1)
    this.#byUser.add(username, circuit)
    this.#byCallee.add(to.info.id, circuit)
    this.#byLeg.set(leg, circuit)
    return () => {
      const left = (this.#pairs.get(pair) ?? 1) - 1
      if (left) this.#pairs.set(pair, left)
      else this.#pairs.delete(pair)
      this.#byUser.delete(username, circuit)
      this.#byCallee.delete(to.info.id, circuit)
      this.#byLeg.delete(leg)
    }
  }
}
