import { after, type Timer } from '../../link/time.js'
import type { QueueLimits, TaskQueue } from './throttle.js'

/** The part of p-queue that a throttle uses, for browsers, where p-queue would take a seventh of the size budget. */
export function smallQueue({ concurrency, intervalCap, interval }: QueueLimits): TaskQueue {
  const waiting = new Set<() => void>()
  /** When the tasks of the last interval started. */
  const starts: number[] = []
  let running = 0
  let timer: Timer | undefined
  const advance = (): void => {
    clearTimeout(timer)
    for (const start of waiting) {
      const now = performance.now()
      while ((starts[0] as number) + interval <= now) starts.shift()
      if (running >= concurrency) return
      if (starts.length >= intervalCap) {
        timer = after((starts[0] as number) + interval - now, advance)
        return
      }
      if (intervalCap < Infinity) starts.push(now)
      waiting.delete(start)
      running++
      start()
    }
  }
  return {
    get size(): number {
      return waiting.size
    },
    add: (task, { signal }) =>
      new Promise((resolve, reject) => {
        const start = (): unknown =>
          task()
            .then(resolve, reject)
            .then(() => {
              running--
              advance()
            })
        signal.onabort = () => {
          waiting.delete(start)
          reject(signal.reason)
          if (!waiting.size) clearTimeout(timer)
        }
        waiting.add(start)
        advance()
      }),
  }
}
