/** Promises that wait for a condition, which is tested again after every event. */
export class Waiters {
  /** Each returns true once it has stopped waiting. */
  readonly #waiting = new Set<() => boolean>()

  get size(): number {
    return this.#waiting.size
  }

  until(holds: () => boolean): Promise<void> {
    return new Promise((resolve) => {
      const waiter = (): boolean => {
        const over = holds()
        if (over) resolve()
        return over
      }
      if (!waiter()) this.#waiting.add(waiter)
    })
  }

  wake(): void {
    for (const waiter of this.#waiting) if (waiter()) this.#waiting.delete(waiter)
  }
}
