import { MultiMap } from '../util/multimap.js'

/** Items by key and then by owner, so that what one user or tenant asks of their own kites passes no other's. */
export class OwnerIndex<Item> {
  readonly #byKey = new Map<string, MultiMap<string, Item>>()

  has(key: string): boolean {
    return this.#byKey.has(key)
  }

  /** With no owner, those of all. */
  get(key: string, owner?: string): Iterable<Item> {
    const byOwner = this.#byKey.get(key)
    return (owner === undefined ? byOwner?.all() : byOwner?.get(owner)) ?? []
  }

  add(key: string, owner: string, item: Item): void {
    const byOwner = this.#byKey.get(key) ?? new MultiMap<string, Item>()
    this.#byKey.set(key, byOwner)
    byOwner.add(owner, item)
  }

  delete(key: string, owner: string, item: Item): void {
    const byOwner = this.#byKey.get(key)
    byOwner?.delete(owner, item)
    if (!byOwner?.size) this.#byKey.delete(key)
  }
}
