import PQueue from 'p-queue'
import type { Invocation } from '../../calls/invocation.js'
import { refusal } from '../../wire/error.js'
import type { LoadOptions } from './method.js'

/** A `concurrency` and `rate` limit with a bounded queue. */
export class Throttle {
  readonly #queue: PQueue
  readonly #tasks = new Set<AbortController>()
  #bytes = 0

  /** Gives nothing where there is no limit, so that such calls pay nothing. */
  static of(options: LoadOptions, maxCalls: number, maxBytes: number): Throttle | undefined {
    return options.concurrency === undefined && options.rate === undefined
      ? undefined
      : new Throttle(options, maxCalls, maxBytes)
  }

  private constructor(
    { concurrency = Infinity, rate }: LoadOptions,
    readonly maxCalls: number,
    readonly maxBytes: number,
  ) {
    const { limit, interval } = typeof rate === 'object' ? rate : { limit: rate, interval: 1000 }
    if (!(concurrency >= 1) || (rate !== undefined && !(Number(limit) >= 1 && interval > 0)))
      throw new TypeError('concurrency and rate must be 1 or more. For a slower rate give { limit, interval }')
    this.#queue = new PQueue({ concurrency, ...(limit && { intervalCap: limit, interval, strict: true }) })
  }

  /** Runs the task in its turn. Rejects if the queue is full, or the call is abandoned while it waits. */
  async run(invocation: Invocation, task: () => Promise<void>): Promise<void> {
    if (this.#queue.size >= this.maxCalls || this.#bytes >= this.maxBytes)
      throw refusal('requestLimitError', `Too many calls are waiting for "${invocation.method}" (limits.queuedCalls)`)
    // p-queue frees the slot of an aborted task while its work goes on, so only a waiting task is ever aborted.
    const waiting = new AbortController()
    const leave = (): void => {
      invocation.onAbandoned = undefined
      this.#bytes -= invocation.bytes
    }
    this.#tasks.add(waiting)
    this.#bytes += invocation.bytes
    invocation.onAbandoned = () => {
      leave()
      waiting.abort()
    }
    const start = (): Promise<void> => {
      leave()
      return task()
    }
    await this.#queue.add(start, { signal: waiting.signal }).finally(() => this.#tasks.delete(waiting))
  }

  /** Lets go of every task, running ones too: p-queue keeps its rate timer until it has none. */
  close(): void {
    for (const task of [...this.#tasks].reverse()) task.abort()
  }
}
