import { noop } from './time.js'

/** Runs a task once at a time. Each caller gets the result of a run that began after its call, shared with other callers. */
export function coalesce<Value>(task: () => Promise<Value>): () => Promise<Value> {
  let running: Promise<unknown> = Promise.resolve()
  let next: Promise<Value> | undefined
  return () => {
    next ??= running.then(() => {
      next = undefined
      const result = task()
      running = result.catch(noop)
      return result
    })
    return next
  }
}
