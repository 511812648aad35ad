const NONE: ReadonlySet<never> = new Set()

/** Items filed under keys, in the order in which they came. A key goes with its last item. */
export class MultiMap<Key, Item> {
  readonly #sets = new Map<Key, Set<Item>>()

  /** The number of keys. */
  get size(): number {
    return this.#sets.size
  }

  get(key: Key): ReadonlySet<Item> {
    return this.#sets.get(key) ?? NONE
  }

  *all(): Generator<Item> {
    for (const set of this.#sets.values()) yield* set
  }

  add(key: Key, item: Item): void {
    this.#sets.set(key, (this.#sets.get(key) ?? new Set<Item>()).add(item))
  }

  delete(key: Key, item: Item): void {
    const set = this.#sets.get(key)
    if (set?.delete(item) && !set.size) this.#sets.delete(key)
  }
}
