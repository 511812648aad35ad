/** How far one connection is from what a drain waits for. */
export interface Progress {
  /** Whether a call or stream is under way, other than a built-in call that came during the drain. */
  readonly working: boolean
  /** Bytes that have been written to it, and how many of those the other end has acknowledged. */
  readonly written: number
  readonly acknowledged: number
}

interface Drained {
  readonly progress: Progress
}

/**
 * Waits for each connection's calls and streams, and then for the bytes that were written by then. Later bytes do not
 * count: topics and refusals go on during a drain, so some are always under way.
 */
export class Drain {
  readonly #writtenWhenDone = new WeakMap<Drained, number>()

  waitsFor(connections: Iterable<Drained>): boolean {
    let waits = false
    for (const connection of connections) {
      const { working, written, acknowledged } = connection.progress
      const needed = this.#writtenWhenDone.get(connection) ?? written
      if (working) this.#writtenWhenDone.delete(connection)
      else this.#writtenWhenDone.set(connection, needed)
      waits ||= working || acknowledged < needed
    }
    return waits
  }
}
