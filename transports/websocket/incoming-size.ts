/** About what `ws` takes to keep one chunk or fragment of a message, however short. */
const PIECE_BYTES = 256

/** The parts of a frame's first two bytes (RFC 6455, 5.2). */
const [FINAL, CONTROL, MASKED, LENGTH] = [0x80, 0x08, 0x80, 0x7f]

/**
 * The size of the message that is arriving on a WebSocket. `ws` tells nothing of a message until it is whole, and its
 * own cap cannot be raised after a login. So this watches the socket's bytes beside it, and notes only the lengths in
 * the frames' headers. A count of bytes would not do: a message sent as one-byte fragments takes over 30 times its size.
 */
export class IncomingSize {
  /** The length that the frames of the unfinished message have announced so far. 0 between messages. */
  announced = 0
  /** About how much memory the part that has arrived takes. */
  heldBytes = 0
  /** The header that is being read, which may span chunks. */
  #header: number[] = []
  /** The first byte of the current frame, and how much of its payload is still to come. */
  #flags = 0
  #awaited = 0

  push(chunk: Uint8Array): void {
    for (let at = 0; at < chunk.length; ) {
      if (this.#awaited) {
        const taken = Math.min(this.#awaited, chunk.length - at)
        at += taken
        this.#awaited -= taken
        if (!(this.#flags & CONTROL)) this.heldBytes += taken + PIECE_BYTES
      } else if (!this.#readHeader(chunk[at++] as number)) continue
      const endsMessage = !this.#awaited && (this.#flags & (FINAL | CONTROL)) === FINAL
      if (endsMessage) this.announced = this.heldBytes = 0
    }
  }

  /** Returns true if this byte completes the header. */
  #readHeader(byte: number): boolean {
    const header = this.#header
    if (header.push(byte) < 2) return false
    const second = header[1] as number
    const short = second & LENGTH
    const lengthBytes = short === 127 ? 8 : short === 126 ? 2 : 0
    if (header.length < 2 + lengthBytes + (second & MASKED ? 4 : 0)) return false
    this.#flags = header[0] as number
    this.#awaited = lengthBytes ? header.slice(2, 2 + lengthBytes).reduce((sum, each) => sum * 256 + each) : short
    if (!(this.#flags & CONTROL)) this.announced += this.#awaited
    this.#header = []
    return true
  }
}
