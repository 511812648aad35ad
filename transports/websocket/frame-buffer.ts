// Collecting a new buffer for each frame costs more than sending it. One serves for as long as the system takes each write at once.

import type { Socket } from 'node:net'
import { MAX_LINK_MESSAGE } from '../../src/link/link.js'

/** Smaller ones come out of Node's pool. */
const WORTH_KEEPING = 2048

let spare: Buffer | undefined

/** `fill` is given a buffer of this size, and gives back the part to write. */
export function writeFrame(socket: Socket, size: number, fill: (buffer: Buffer) => Buffer): void {
  const reuses = size >= WORTH_KEEPING && size < 2 * MAX_LINK_MESSAGE && !socket.writableLength
  if (!reuses) return void socket.write(fill(Buffer.allocUnsafe(size)))
  const buffer = spare && spare.length >= size ? spare : Buffer.allocUnsafe(size)
  spare = undefined
  socket.write(fill(buffer.subarray(0, size)))
  if (!socket.writableLength) spare = buffer
}
