import type { Asker } from '../kontrol/access.js'
import type { Entry } from '../kontrol/entry.js'
import { MultiMap } from '../util/multimap.js'
import type { Leg } from './port.js'

/** A live circuit: who opened it, and to whom. */
export interface RelayedCircuit {
  readonly asker: Asker
  readonly to: Pick<Entry, 'info' | 'identity' | 'owner'>
  readonly leg: Leg
}

const pairOf = ({ asker, to }: RelayedCircuit): string =>
  JSON.stringify([asker.info.id, asker.identity?.username, to.info.id])

/** The live circuits of a router, by each thing that they are looked up by. */
export class CircuitTable {
  /** By the caller's tenant or user. */
  readonly #byGroup = new MultiMap<string, RelayedCircuit>()
  readonly #byCallee = new MultiMap<string, RelayedCircuit>()
  readonly #byLeg = new Map<Leg, RelayedCircuit>()
  readonly #pairs = new Map<string, number>()

  constructor(readonly groupOf: (asker: Asker) => string) {}

  get size(): number {
    return this.#byLeg.size
  }

  /** Those that this tenant or user opened, or that anyone did. */
  ofGroup(group: string | undefined): Iterable<RelayedCircuit> {
    return group === undefined ? this.#byLeg.values() : this.#byGroup.get(group)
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
    const [pair, group] = [pairOf(circuit), this.groupOf(asker)]
    this.#pairs.set(pair, (this.#pairs.get(pair) ?? 0) + 1)
    this.#byGroup.add(group, circuit)
    this.#byCallee.add(to.info.id, circuit)
    this.#byLeg.set(leg, circuit)
    return () => {
      const left = (this.#pairs.get(pair) ?? 1) - 1
      if (left) this.#pairs.set(pair, left)
      else this.#pairs.delete(pair)
      this.#byGroup.delete(group, circuit)
      this.#byCallee.delete(to.info.id, circuit)
      this.#byLeg.delete(leg)
    }
  }
}
