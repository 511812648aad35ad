import { allocate, writeUint32 } from '../util/bytes.js'
import { pack } from './packed.js'

/** The first byte of a session frame. */
export enum Frame {
  open = 1,
  accept = 2,
  refuse = 3,
  data = 4,
  /** Like `data`, but the payload goes on in the next frame. */
  part = 5,
  ack = 6,
  ping = 7,
  bye = 8,
  /** The first of the three kinds by which a session paces its link. */
  slice = 9,
}

/** The first byte of a circuit frame. Several circuit frames may share one message. */
export enum Op {
  open = 16,
  opened = 17,
  data = 18,
  close = 19,
  pause = 20,
  resume = 21,
  /** The first of the three kinds by which a trunk paces its link. */
  slice = 22,
}

/** Every frame starts with a kind and two 32-bit numbers: sequence and acknowledgement, or circuit and length. */
export const HEADER = 9

/** The most payload in one session frame. */
export const MAX_PAYLOAD = 256 * 1024

const EMPTY = new Uint8Array(0)

function headed(bytes: Uint8Array, kind: number, first: number, second: number): Uint8Array {
  bytes[0] = kind
  writeUint32(bytes, 1, first)
  writeUint32(bytes, 5, second)
  return bytes
}

export function frame(kind: number, first: number, second: number, payload: Uint8Array = EMPTY): Uint8Array {
  const bytes = allocate(HEADER + payload.length)
  bytes.set(payload, HEADER)
  return headed(bytes, kind, first, second)
}

export const handshakeFrame = (kind: number, content: unknown): Uint8Array => frame(kind, 0, 0, pack(content))

/** Large frames that have `HEADER` spare bytes before them, so that putting one on a circuit need not copy it. */
export const withHeadroom = new WeakSet<Uint8Array>()

export function circuitFrame(op: number, circuit: number, payload: Uint8Array = EMPTY): Uint8Array {
  const { length } = payload
  if (length < 4096 || !withHeadroom.has(payload)) return frame(op, circuit, length, payload)
  return headed(new Uint8Array(payload.buffer, payload.byteOffset - HEADER, HEADER + length), op, circuit, length)
}
