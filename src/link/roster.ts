/** An item's place in a roster. */
export interface Slot<Item> {
  readonly item: Item
  before: Slot<Item> | undefined
  after: Slot<Item> | undefined
}

/**
 * Things that come and go by the thousand, oldest first. A `Set` that has grown old leaves tables behind which keep its
 * former members, with all that they hold, until the next full collection. A roster lets go of them at once.
 */
export class Roster<Item> implements Iterable<Item> {
  #first: Slot<Item> | undefined
  #last: Slot<Item> | undefined
  #size = 0

  get size(): number {
    return this.#size
  }

  get first(): Item | undefined {
    return this.#first?.item
  }

  add(item: Item): Slot<Item> {
    const slot: Slot<Item> = { item, before: this.#last, after: undefined }
    if (this.#last) this.#last.after = slot
    else this.#first = slot
    this.#last = slot
    this.#size++
    return slot
  }

  /** A slot that has been given up already is ignored. */
  remove(slot: Slot<Item>): void {
    const { before, after } = slot
    if (!before && this.#first !== slot) return
    if (before) before.after = after
    else this.#first = after
    if (after) after.before = before
    else this.#last = before
    slot.before = slot.after = undefined
    this.#size--
  }

  /** Removes the oldest, and gives it. */
  shift(): Item | undefined {
    const slot = this.#first
    if (slot) this.remove(slot)
    return slot?.item
  }

  /** Nothing may be removed while this runs. */
  *[Symbol.iterator](): Iterator<Item> {
    for (let slot = this.#first; slot; slot = slot.after) yield slot.item
  }
}
