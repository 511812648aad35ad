/** The subscriptions that have not started. A message to their topic waits for them, so that they get it. */
export class Starting {
  readonly #byTopic = new Map<string, Promise<unknown>>()

  /** Resolves when each of the topic's has started or failed. */
  of(topic: string): Promise<unknown> | undefined {
    return this.#byTopic.get(topic)
  }

  add(topic: string, started: Promise<unknown>): void {
    const all = Promise.allSettled([this.of(topic), started]).then(() => {
      if (this.of(topic) === all) this.#byTopic.delete(topic)
    })
    this.#byTopic.set(topic, all)
  }
}
