/** An item's place in a roster. */
export interface Seat<Item> {
  readonly item: Item
  before: Seat<Item> | undefined
  after: Seat<Item> | undefined
}

/**
 * Things that come and go by the thousand, oldest first. A `Set` that has grown old leaves tables behind which keep its
 * former members, with all that they hold, until the next full collection. A roster lets go of them at once.
 */
export class Roster<Item> implements Iterable<Item> {
  #first: Seat<Item> | undefined
  #last: Seat<Item> | undefined
  #size = 0

  get size(): number {
    return this.#size
  }

  add(item: Item): Seat<Item> {
    const seat: Seat<Item> = { item, before: this.#last, after: undefined }
    if (this.#last) this.#last.after = seat
    else this.#first = seat
    this.#last = seat
    this.#size++
    return seat
  }

  /** A seat that has been given up already is ignored. */
  remove(seat: Seat<Item>): void {
    const { before, after } = seat
    if (!before && this.#first !== seat) return
    if (before) before.after = after
    else this.#first = after
    if (after) after.before = before
    else this.#last = before
    seat.before = seat.after = undefined
    this.#size--
  }

  /** Nothing may be removed while this runs. */
  *[Symbol.iterator](): Iterator<Item> {
    for (let seat = this.#first; seat; seat = seat.after) yield seat.item
  }
}
