import { Queue } from '../util/queue.js'
import type { Sender } from './sender.js'

/** Streams pause while this much waits to be sent, or less on a slow path, so that a call never queues behind more. */
const MAX_BACKLOG = 128 * 1024

/** Lets the streams of one session write in turn, a little at a time. */
export class StreamTurns {
  readonly #sender: Sender
  readonly #waiting = new Queue<() => void>()

  constructor(sender: Sender) {
    this.#sender = sender
  }

  /** Whether a stream may write at once. */
  get free(): boolean {
    return !this.#waiting.size && this.#hasRoom
  }

  /** Runs `write` when the streams before it have had their turns, and gives what it returns. */
  take<Result>(write: () => Result): Promise<Result> {
    return new Promise((resolve, reject) =>
      this.#waiting.push(() => {
        try {
          resolve(write())
        } catch (thrown) {
          reject(thrown)
        }
      }),
    )
  }

  /** The outbox has shrunk, or the session has ended. */
  serve(): void {
    while (this.#waiting.size && this.#hasRoom) this.#waiting.shift()?.()
  }

  /** Half of `replayBytes` is left to calls. */
  get #hasRoom(): boolean {
    const { session, limits } = this.#sender
    return (
      session.outbox.backlog < Math.min(session.chunkSize, MAX_BACKLOG) && 2 * session.outbox.size < limits.replayBytes
    )
  }
}
