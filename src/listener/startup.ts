import type { Extension } from './extension.js'

/** Holds back what reaches a listener before its extensions have started, as a router's cluster must. */
export class Startup {
  /** Undefined once there is nothing to wait for. */
  #done: Promise<void> | undefined
  readonly #waiting = new Set<() => void>()

  get done(): Promise<void> | undefined {
    return this.#done
  }

  include({ starting }: Extension): void {
    if (!starting) return
    const done: Promise<void> = Promise.all([this.#done, starting]).then(() => {
      if (this.#done !== done) return
      this.#done = undefined
      for (const proceed of this.#waiting) proceed()
      this.#waiting.clear()
    })
    this.#done = done
  }

  /** For use while `done` is set. Gives what cancels the wait, so that a client that has left is not kept in memory. */
  wait(proceed: () => void): () => void {
    this.#waiting.add(proceed)
    return () => void this.#waiting.delete(proceed)
  }
}
