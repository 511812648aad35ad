import type { Invocation } from '../../calls/invocation.js'
import { type Limits, overLimit } from '../../wire/limits.js'
import { closedHere } from '../channel.js'
import type { LoadOptions } from './method.js'

/** @foreign In p-queue's terms. */
export interface QueueLimits {
  concurrency: number
  intervalCap?: number
  interval?: number
}

/** @foreign What a throttle needs of p-queue. */
export interface TaskQueue {
  readonly size: number
  add(task: () => Promise<void>, options: { signal: AbortSignal }): Promise<void>
}

export type MakeQueue = (limits: QueueLimits) => TaskQueue

/** Gives nothing where there is no limit, so that such calls pay nothing. */
export function toThrottle(
  { concurrency, rate }: LoadOptions,
  limits: Limits,
  makeQueue: MakeQueue,
): Throttle | undefined {
  if (concurrency === undefined && rate === undefined) return undefined
  const { limit, interval } = typeof rate === 'object' ? rate : { limit: rate, interval: 1000 }
  if (!((concurrency ?? 1) >= 1) || (rate !== undefined && !(Number(limit) >= 1 && interval > 0)))
    throw new TypeError('concurrency and rate must be 1 or more. For a slower rate give { limit, interval }')
  return new Throttle(
    makeQueue({ concurrency: concurrency ?? Infinity, ...(limit && { intervalCap: limit, interval }) }),
    limits,
  )
}

/** A `concurrency` and `rate` limit with a bounded queue. */
export class Throttle {
  readonly #queue: TaskQueue
  readonly #limits: Limits
  readonly #tasks = new Set<AbortController>()
  #bytes = 0
  #closed = false

  constructor(queue: TaskQueue, limits: Limits) {
    this.#queue = queue
    this.#limits = limits
  }

  /** Runs the task in its turn. Rejects if the queue is full, or the call is abandoned while it waits. */
  async run(invocation: Invocation, task: () => Promise<void>): Promise<void> {
    if (this.#queue.size >= this.#limits.queuedCalls || this.#bytes >= this.#limits.replayBytes)
      throw overLimit('queuedCalls', `Too many calls are waiting: "${invocation.method}" is busy`)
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
      return this.#closed ? Promise.reject(closedHere()) : task()
    }
    await this.#queue.add(start, { signal: waiting.signal }).finally(() => this.#tasks.delete(waiting))
  }

  /** Lets go of every task, running ones too: p-queue keeps its rate timer until it has none. */
  close(): void {
    this.#closed = true
    for (const task of this.#tasks) task.abort()
  }
}
