import type { Socket } from 'node:net'
import { MAX_LINK_MESSAGE } from '../../src/link/link.js'

/** The `Sender.frame` of `ws`. Given leave to, it masks in place, natively. */
export type Framer = (payload: Buffer, options: object) => [head: Buffer, payload: Buffer]

const IN_PLACE = { fin: true, opcode: 2, mask: true, readOnly: false }
const LONGEST_HEAD = 14

let spare: Buffer | undefined

/**
 * A client must mask a copy of each message. `ws` would make a new one each time, and collecting those costs more than
 * sending them. This uses one buffer for as long as the system takes each write at once.
 */
export function writeMasked(socket: Socket, message: Uint8Array, frame: Framer): void {
  const end = LONGEST_HEAD + message.length
  const buffer = spare && spare.length >= end ? spare : Buffer.allocUnsafe(end)
  spare = undefined
  buffer.set(message, LONGEST_HEAD)
  const [head] = frame(buffer.subarray(LONGEST_HEAD, end), IN_PLACE)
  buffer.set(head, LONGEST_HEAD - head.length)
  socket.write(buffer.subarray(LONGEST_HEAD - head.length, end))
  if (!socket.writableLength && message.length <= MAX_LINK_MESSAGE) spare = buffer
}
