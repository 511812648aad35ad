import { alone } from '../util/bytes.js'
import { Queue } from '../util/queue.js'

/** Counted for each frame on top of its length, so that empty ones cannot pile up. */
const OVERHEAD = 128

interface Lane {
  readonly frames: Queue<Uint8Array>
  bytes: number
  /** Bytes that it may still send in its turn. A large frame can make this negative. */
  credit: number
}

/**
 * Frames that wait for one link, in a queue for each sender. Deficit round robin gives each queue an equal number of
 * bytes.
 */
export class Lanes {
  /** In the order of their turns. */
  readonly #lanes = new Map<number, Lane>()
  #bytes = 0

  get bytes(): number {
    return this.#bytes
  }

  /** Gives what that lane now holds. */
  add(key: number, frame: Uint8Array): number {
    const lane = this.#lanes.get(key) ?? { frames: new Queue(), bytes: 0, credit: 1 }
    this.#lanes.set(key, lane)
    lane.frames.push(alone(frame))
    lane.bytes += frame.length + OVERHEAD
    this.#bytes += frame.length + OVERHEAD
    return lane.bytes
  }

  has(key: number): boolean {
    return this.#lanes.has(key)
  }

  /** The frame whose turn it is, while any waits. A turn is worth `quantum` bytes. */
  next(quantum: number): Uint8Array {
    for (;;) {
      const [key, lane] = this.#front
      if (lane.credit > 0) return lane.frames.first as Uint8Array
      lane.credit += quantum
      this.#lanes.delete(key)
      this.#lanes.set(key, lane)
    }
  }

  /** Takes out the frame that `next` gave. */
  take(): Uint8Array {
    const [key, lane] = this.#front
    const frame = lane.frames.shift() as Uint8Array
    lane.credit -= frame.length
    lane.bytes -= frame.length + OVERHEAD
    this.#bytes -= frame.length + OVERHEAD
    if (!lane.frames.size) this.#lanes.delete(key)
    return frame
  }

  get #front(): [number, Lane] {
    return this.#lanes.entries().next().value as [number, Lane]
  }
}
