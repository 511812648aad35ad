import type { TopicMessage } from '../kite/topic-types.js'
import { Queue } from '../link/queue.js'
import type { KiteError } from '../wire/error.js'

/** What waits for a slow reader. Past either, the oldest messages go. */
const [MAX_MESSAGES, MAX_BYTES] = [10_000, 16 * 1024 * 1024]

/** A message, and its place. */
export interface Delivery {
  readonly message: TopicMessage
  readonly source: string
  readonly n: number
  readonly weight: number
}

interface PendingRead {
  resolve(step: IteratorResult<TopicMessage>): void
  reject(error: KiteError): void
}

/** The messages of one subscription, between their arrival and their reading. */
export class Inbox {
  #queue = new Queue<Delivery>()
  #weight = 0
  #last: Delivery | undefined
  readonly #reads: PendingRead[] = []
  #outcome: 'flowing' | 'done' | KiteError = 'flowing'

  get weight(): number {
    return this.#weight
  }

  /** The one that was read last. */
  get last(): Delivery | undefined {
    return this.#last
  }

  get ended(): boolean {
    return this.#outcome !== 'flowing'
  }

  /** Returns false if others had to go. */
  push(delivery: Delivery): boolean {
    const read = this.#reads.shift()
    if (read) {
      read.resolve(this.#step(delivery))
      return true
    }
    const size = this.#queue.size
    this.#queue.push(delivery)
    this.#weight += delivery.weight
    if (size < MAX_MESSAGES && (this.#weight <= MAX_BYTES || !size)) return true
    // Half at a time, so that a reader who stays behind is not told of a gap at each message.
    while (this.#queue.size > 1 && (2 * this.#queue.size > MAX_MESSAGES || 2 * this.#weight > MAX_BYTES)) this.#take()
    return false
  }

  /** After an error, what has arrived is still read first. */
  end(error?: KiteError): void {
    if (!error) this.#queue = new Queue()
    if (!error || !this.ended) this.#outcome = error ?? 'done'
    for (const { resolve, reject } of this.#reads.splice(0)) this.read().then(resolve, reject)
  }

  read(): Promise<IteratorResult<TopicMessage>> {
    const outcome = this.#outcome
    if (this.#queue.size) return Promise.resolve(this.#step(this.#take()))
    if (outcome === 'flowing') return new Promise((resolve, reject) => this.#reads.push({ resolve, reject }))
    this.#outcome = 'done'
    return outcome === 'done' ? Promise.resolve({ done: true, value: undefined }) : Promise.reject(outcome)
  }

  #take(): Delivery {
    const delivery = this.#queue.shift() as Delivery
    this.#weight -= delivery.weight
    return delivery
  }

  #step(delivery: Delivery): IteratorResult<TopicMessage> {
    this.#last = delivery
    return { done: false, value: delivery.message }
  }
}
