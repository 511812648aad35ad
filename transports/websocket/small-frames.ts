// Small binary frames of RFC 6455, written and read past `ws`. Its streams and events cost more than such a message.

import { randomBytes } from 'node:crypto'
import type { Socket } from 'node:net'
import { writeFrame } from './frame-buffer.js'

/** The first byte of a binary message in one frame, and the bit of the second that says it is masked. */
const [WHOLE_BINARY, MASKED] = [0x82, 0x80]
/** A length of this or more is in the next two bytes. */
const LONGER = 126

/** From these sizes on, masking natively or making no copy does better. */
const sizeLimit = (masked: boolean): number => (masked ? 256 : 16 * 1024)

const headSize = (length: number, masked: boolean): number => (length < LONGER ? 2 : 4) + (masked ? 4 : 0)

let masks: Uint8Array = new Uint8Array()
let used = 0

/** Each is used once. They are fetched many at a time. */
function writeMask(frame: Uint8Array, at: number): void {
  if (used === masks.length) [masks, used] = [randomBytes(4096), 0]
  for (let n = 0; n < 4; n++) frame[at + n] = masks[used++] as number
}

/** Masks or unmasks what follows the head, which ends in the mask. */
function applyMask(frame: Uint8Array, head: number): void {
  for (let at = head; at < frame.length; at++)
    frame[at] = (frame[at] as number) ^ (frame[head - 4 + ((at - head) & 3)] as number)
}

/** Returns false, having written nothing, for a payload that is not small. */
export function writeSmall(socket: Socket, payload: Uint8Array, masked: boolean): boolean {
  const { length } = payload
  if (length >= sizeLimit(masked)) return false
  writeFrame(socket, headSize(length, masked) + length, (frame) => fill(frame, payload, masked))
  return true
}

function fill(frame: Buffer, payload: Uint8Array, masked: boolean): Buffer {
  const { length } = payload
  const head = headSize(length, masked)
  frame[0] = WHOLE_BINARY
  frame[1] = Math.min(length, LONGER) | (masked ? MASKED : 0)
  if (length >= LONGER) frame.writeUInt16BE(length, 2)
  frame.set(payload, head)
  if (masked) {
    writeMask(frame, head - 4)
    applyMask(frame, head)
  }
  return frame
}

/** Gives the message if the chunk is exactly one small frame, and otherwise leaves the chunk as it is. */
export function payloadOf(chunk: Buffer, masked: boolean): Buffer | undefined {
  if (chunk.length < 4 || chunk[0] !== WHOLE_BINARY) return undefined
  const short = (chunk[1] as number) ^ (masked ? MASKED : 0)
  const length = short === LONGER ? chunk.readUInt16BE(2) : short
  const head = headSize(short, masked)
  if (short > LONGER || length >= sizeLimit(masked) || head + length !== chunk.length) return undefined
  if (masked) applyMask(chunk, head)
  return chunk.subarray(head)
}
