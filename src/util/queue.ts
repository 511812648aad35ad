/** First in, first out. `Array.shift` moves every item once an array is large. */
export class Queue<Item> {
  readonly #items: (Item | undefined)[] = []
  #head = 0

  get size(): number {
    return this.#items.length - this.#head
  }

  get first(): Item | undefined {
    return this.#items[this.#head]
  }

  at(index: number): Item | undefined {
    return this.#items[this.#head + index]
  }

  push(item: Item): void {
    this.#items.push(item)
  }

  shift(): Item | undefined {
    const items = this.#items
    if (this.#head === items.length) return undefined
    const item = items[this.#head]
    items[this.#head++] = undefined
    // In place: an old array that is let go of would keep its young items alive until the next full collection.
    if (this.#head === items.length || (this.#head >= 1024 && this.#head * 2 >= items.length)) {
      items.copyWithin(0, this.#head).length -= this.#head
      this.#head = 0
    }
    return item
  }
}
