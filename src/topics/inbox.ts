import type { Publisher, TopicMessage } from '../kite/topic-types.js'
import type { KiteError } from '../wire/error.js'

/**
 * What may wait for a slow reader, counted as credit is. Past it the oldest messages go, which only a listener that
 * sends more than its credit can cause.
 */
const MAX_COST = 16 * 1024 * 1024

/** A message, with the memory that it takes and the credit that it took. */
export class Delivery {
  /** The one behind it in its inbox. An array would grow and shrink with each burst. */
  next: Delivery | undefined

  constructor(
    readonly value: unknown,
    readonly from: Publisher,
    readonly cursor: string,
    readonly at: Date,
    readonly weight: number,
    readonly cost: number,
  ) {}

  /**
   * Builds the iterator result from empty literals on purpose. A `for await` loop retains its last result, so after a
   * slow period V8 would pretenure filled literals made here (allocate them in old space), which costs a burst about
   * 40% of its throughput. V8 does not track empty literals.
   */
  toStep(): IteratorResult<TopicMessage> {
    const message = {} as { value: unknown; from: Publisher; cursor: string; at: Date }
    message.value = this.value
    message.from = this.from
    message.cursor = this.cursor
    message.at = this.at
    const step = {} as IteratorYieldResult<TopicMessage>
    step.done = false
    step.value = message
    return step
  }
}

type Wake = (step: IteratorResult<TopicMessage> | Promise<IteratorResult<TopicMessage>>) => void

/** The messages of one subscription, between their arrival and their reading. */
export class Inbox {
  #oldest: Delivery | undefined
  #newest: Delivery | undefined
  #size = 0
  #weight = 0
  #cost = 0
  /** The first read that waits, and the rest, which are rare. */
  #read: Wake | undefined
  #laterReads: Wake[] | undefined
  #outcome: 'flowing' | 'done' | KiteError = 'flowing'

  get weight(): number {
    return this.#weight
  }

  get cost(): number {
    return this.#cost
  }

  get ended(): boolean {
    return this.#outcome !== 'flowing'
  }

  /** Returns false if the inbox overflowed, and older messages were dropped. */
  push(delivery: Delivery): boolean {
    const read = this.#read
    if (read) {
      this.#read = this.#laterReads?.shift()
      read(delivery.toStep())
      return true
    }
    this.#size++
    if (this.#newest) this.#newest.next = delivery
    else this.#oldest = delivery
    this.#newest = delivery
    this.#weight += delivery.weight
    this.#cost += delivery.cost
    if (this.#cost <= MAX_COST) return true
    // Half at a time, so that a reader who stays behind is not told of a gap at each message.
    while (this.#size > 1 && 2 * this.#cost > MAX_COST) this.#take()
    return false
  }

  /** After an error, what has arrived is still read first. */
  end(error?: KiteError): void {
    while (!error && this.#size) this.#take()
    if (!error || !this.ended) this.#outcome = error ?? 'done'
    for (; this.#read; this.#read = this.#laterReads?.shift()) this.#read(this.read())
  }

  read(): Promise<IteratorResult<TopicMessage>> {
    const outcome = this.#outcome
    if (this.#size) return Promise.resolve(this.#take().toStep())
    if (outcome === 'flowing') return new Promise(this.#wait)
    this.#outcome = 'done'
    return outcome === 'done' ? Promise.resolve({ done: true, value: undefined }) : Promise.reject(outcome)
  }

  readonly #wait = (wake: Wake): void => {
    if (this.#read) this.#laterReads = [...(this.#laterReads ?? []), wake]
    else this.#read = wake
  }

  #take(): Delivery {
    const delivery = this.#oldest as Delivery
    this.#oldest = delivery.next
    delivery.next = undefined
    if (!--this.#size) this.#newest = undefined
    this.#weight -= delivery.weight
    this.#cost -= delivery.cost
    return delivery
  }
}
