import { MultiMap } from '../util/multimap.js'

/** Items by key and then by user, so that what one user asks of their own kites passes no other's. */
export class UserIndex<Item> {
  readonly #byKey = new Map<string, MultiMap<string, Item>>()

  has(key: string): boolean {
    return this.#byKey.has(key)
  }

  /** With no username, those of all users. */
  get(key: string, username?: string): Iterable<Item> {
    const byUser = this.#byKey.get(key)
    return (username === undefined ? byUser?.all() : byUser?.get(username)) ?? []
  }

  add(key: string, username: string, item: Item): void {
    const byUser = this.#byKey.get(key) ?? new MultiMap<string, Item>()
    this.#byKey.set(key, byUser)
    byUser.add(username, item)
  }

  delete(key: string, username: string, item: Item): void {
    const byUser = this.#byKey.get(key)
    byUser?.delete(username, item)
    if (!byUser?.size) this.#byKey.delete(key)
  }
}
