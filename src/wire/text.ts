import { decoder, NodeBuffer } from '../util/bytes.js'

type Utf8Buffer = Uint8Array & { utf8Slice?(start: number, end: number): string }

/** For ASCII shorter than this, a loop beats the call into the runtime. */
const SHORT = NodeBuffer ? 16 : 48
/** Room for the characters of a text of each such length. */
const codesByLength = Array.from({ length: SHORT }, (_, length) => new Array<number>(length).fill(0))

function readAscii(bytes: Uint8Array, start: number, end: number): string | undefined {
  const codes = codesByLength[end - start] as number[]
  for (let i = 0; i < codes.length; i++) {
    const code = bytes[start + i] as number
    if (code > 0x7f) return undefined
    codes[i] = code
  }
  return String.fromCharCode.apply(undefined, codes)
}

export function readText(bytes: Utf8Buffer, start: number, end: number): string {
  const short = end - start < SHORT ? readAscii(bytes, start, end) : undefined
  return short ?? (bytes.utf8Slice ? bytes.utf8Slice(start, end) : decoder.decode(bytes.subarray(start, end)))
}

/** The same memory, in the form from which `readText` reads fastest. */
export const readable = (bytes: Uint8Array): Uint8Array =>
  NodeBuffer && !(bytes instanceof NodeBuffer) ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length) : bytes

/** A key or a method's name. */
export interface Name {
  readonly text: string
  /** Whether it may be a number, or `__proto__`. */
  readonly unusual: boolean
}

export const toName = (text: string): Name => ({
  text,
  unusual: text.charCodeAt(0) < 0x3a || text === '__proto__',
})

const SLOT_BITS = 11
const names: Name[] = new Array(1 << SLOT_BITS).fill(toName(''))

/**
 * Reads a name of 1 to 31 bytes. These repeat, and a remembered string costs neither an allocation nor, used as a key, a
 * search of the engine's string table. A few of its bytes choose the slot, and a hit is compared in full.
 */
export function readName(bytes: Uint8Array, start: number, end: number): Name {
  const size = end - start
  const edges = ((bytes[start] as number) << 24) | ((bytes[end - 1] as number) << 16)
  const slot = Math.imul(edges | ((bytes[start + (size >> 1)] as number) << 8) | size, 0x9e3779b1) >>> (32 - SLOT_BITS)
  const known = names[slot] as Name
  const { text } = known
  if (text.length === size) {
    let i = 0
    while (i < size && text.charCodeAt(i) === bytes[start + i]) i++
    if (i === size) return known
  }
  const name = toName(readText(bytes, start, end))
  if (name.text.length === size) names[slot] = name
  return name
}
