import { oversize } from '../../src/link/link.js'
import type { Framing } from './link.js'

const NEWLINE = 0x0a

/** Cuts a byte stream into lines. Blank ones are skipped. */
export class LineReader {
  #partial = Buffer.alloc(0)
  #size = 0

  constructor(
    readonly deliver: (line: Uint8Array) => void,
    public limit = 64 * 1024 * 1024,
  ) {}

  get heldBytes(): number {
    return this.#partial.length
  }

  /** Throws on a line over the limit. */
  push(chunk: Uint8Array): void {
    for (let at = 0; at < chunk.length; ) {
      const end = chunk.indexOf(NEWLINE, at)
      let line = chunk.subarray(at, end < 0 ? undefined : end)
      if (this.#size + line.length > this.limit) throw oversize(this.limit)
      if (end < 0 || this.#size) this.#keep(line)
      if (end < 0) return
      if (this.#size) line = this.#partial.subarray(0, this.#size)
      this.#partial = Buffer.alloc(0)
      this.#size = 0
      at = end + 1
      if (line.some((byte) => byte > 0x20)) this.deliver(line)
    }
  }

  #keep(part: Uint8Array): void {
    const size = this.#size + part.length
    if (size > this.#partial.length) this.#partial = Buffer.concat([this.#partial.subarray(0, this.#size)], 2 * size)
    this.#partial.set(part, this.#size)
    this.#size = size
  }
}

/** One message a line, as dnode has it. */
export const LINES: Framing = {
  frame: (message) => [Buffer.concat([message, Uint8Array.of(NEWLINE)])],
  reader: (deliver) => new LineReader(deliver),
}
