import { decoder, NodeBuffer } from '../link/bytes.js'
import { fold } from './weight.js'

type Utf8Buffer = Uint8Array & { utf8Slice?(start: number, end: number): string }

export function readText(bytes: Utf8Buffer, start: number, end: number): string {
  return NodeBuffer && bytes.utf8Slice ? bytes.utf8Slice(start, end) : decoder.decode(bytes.subarray(start, end))
}

/** The same memory, in the form from which `readText` reads fastest. */
export const readable = (bytes: Uint8Array): Uint8Array =>
  NodeBuffer && !(bytes instanceof NodeBuffer) ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length) : bytes

export function hashBytes(bytes: Uint8Array, start: number, end: number): number {
  let hash = 0
  for (let at = start; at < end; at++) hash = fold(hash, bytes[at] as number)
  return hash
}

const SLOTS = 2048
const names: string[] = new Array(SLOTS).fill('')

/**
 * Reads a key or method name of under 32 bytes. These repeat, and a remembered string costs neither
 * an allocation nor, used as a key, a search of the engine's string table. A hit is compared in full.
 */
export function readName(bytes: Uint8Array, start: number, end: number, hash: number): string {
  const size = end - start
  const slot = hash & (SLOTS - 1)
  const known = names[slot] as string
  if (known.length === size) {
    let i = 0
    while (i < size && known.charCodeAt(i) === bytes[start + i]) i++
    if (i === size) return known
  }
  const name = readText(bytes, start, end)
  if (name.length === size) names[slot] = name
  return name
}
