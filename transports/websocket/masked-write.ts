import type { Socket } from 'node:net'
import { writeFrame } from './frame-buffer.js'

/** The `Sender.frame` of `ws`. Given leave to, it masks in place, natively. */
export type Framer = (payload: Buffer, options: object) => [head: Buffer, payload: Buffer]

const IN_PLACE = { fin: true, opcode: 2, mask: true, readOnly: false }
const LONGEST_HEAD = 14

/** A client must mask a copy of each message, for which `ws` would make a new buffer each time. */
export function writeMasked(socket: Socket, message: Uint8Array, frame: Framer): void {
  writeFrame(socket, LONGEST_HEAD + message.length, (buffer) => {
    buffer.set(message, LONGEST_HEAD)
    const [head] = frame(buffer.subarray(LONGEST_HEAD), IN_PLACE)
    buffer.set(head, LONGEST_HEAD - head.length)
    return buffer.subarray(LONGEST_HEAD - head.length)
  })
}
