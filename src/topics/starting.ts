import type { TopicRef } from './batch.js'
/** The subscriptions that have not started. A message to their topic waits for them, so that they get it. */
export class Starting {
  readonly #byTopic = new Map<string, Promise<unknown>>()

  /** Resolves when each of the topic's has started or failed. */
  of(topic: TopicRef): Promise<unknown> | undefined {
    return this.#byTopic.get(String(topic))
  }

  add(topic: TopicRef, started: Promise<unknown>): void {
    const all = Promise.allSettled([this.of(topic), started]).then(() => {
      if (this.of(topic) === all) this.#byTopic.delete(String(topic))
    })
    this.#byTopic.set(String(topic), all)
  }
}
