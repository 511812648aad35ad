import { noop } from '../util/time.js'

/** Starts tasks in the order in which they are given, though some must first wait for something. */
export class InOrder {
  /** Settles when the last task has started. */
  #last: Promise<unknown> | undefined

  /** If `ready` rejects, so does this, and the task does not run. The next task does not wait for this one to end. */
  run<Result>(ready: Promise<unknown> | undefined, task: () => Promise<Result>): Promise<Result> {
    if (!ready && !this.#last) return task()
    // The task's promise is in an array so that it is not awaited here.
    const started = Promise.allSettled([ready, this.#last]).then(async () => {
      await ready
      return [task()] as const
    })
    const last = started.catch(noop).then(() => {
      if (this.#last === last) this.#last = undefined
    })
    this.#last = last
    return started.then(([result]) => result)
  }
}
