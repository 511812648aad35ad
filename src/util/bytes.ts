/** Node's Buffer where there is one. Read from `globalThis` so that no bundler adds a polyfill for it. */
export const NodeBuffer = (globalThis as { Buffer?: typeof Buffer }).Buffer

export const encoder = new TextEncoder()
export const decoder = new TextDecoder('utf-8', { ignoreBOM: true })

/** Memory that may not be zeroed, and may be part of a larger buffer: fill it, and never send its `.buffer`. */
export const allocate: (size: number) => Uint8Array = NodeBuffer
  ? NodeBuffer.allocUnsafe
  : (size) => new Uint8Array(size)

export function concat(parts: readonly Uint8Array[], size: number): Uint8Array {
  if (parts.length === 1) return parts[0] as Uint8Array
  const whole = allocate(size)
  let at = 0
  for (const part of parts) {
    whole.set(part, at)
    at += part.length
  }
  return whole
}

export function copy(bytes: Uint8Array): Uint8Array {
  const twin = allocate(bytes.length)
  twin.set(bytes)
  return twin
}

export const toBytes = (message: Uint8Array | string): Uint8Array =>
  typeof message === 'string' ? encoder.encode(message) : message

export const toText = (message: Uint8Array | string): string =>
  typeof message === 'string' ? message : decoder.decode(message)

export const readUint32 = (bytes: Uint8Array, at: number): number =>
  (((bytes[at] as number) << 24) |
    ((bytes[at + 1] as number) << 16) |
    ((bytes[at + 2] as number) << 8) |
    (bytes[at + 3] as number)) >>>
  0

export function writeUint32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value >>> 24
  bytes[at + 1] = value >>> 16
  bytes[at + 2] = value >>> 8
  bytes[at + 3] = value
}

export function toBase64(bytes: Uint8Array): string {
  if (NodeBuffer) return NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('base64')
  let binary = ''
  for (let at = 0; at < bytes.length; at += 8192) binary += String.fromCharCode(...bytes.subarray(at, at + 8192))
  return btoa(binary)
}

export const toHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => (byte + 256).toString(16).slice(1)).join('')

export const randomHex = (bytes: number): string => toHex(crypto.getRandomValues(new Uint8Array(bytes)))

export const isDigit = (code: number): boolean => code >= 0x30 && code <= 0x39

/** Bounded, as each repeat takes a place on the engine's stack. */
const JSON_TEXT = /(?:[^"\\]+|\\.){1,1024}/sy

/** Where the JSON string that opens at `at` closes, or the end of the text. */
export function endOfJsonString(text: string, at: number): number {
  let end = text.indexOf('"', at + 1)
  if (text.charCodeAt(end - 1) !== 0x5c) return end < 0 ? text.length : end
  // Going from quote to quote takes several times as long where most are escaped.
  for (JSON_TEXT.lastIndex = end = at + 1; JSON_TEXT.test(text); ) end = JSON_TEXT.lastIndex
  return text[end] === '"' ? end : text.length
}

/**
 * Copies a small view of a large buffer, which would otherwise keep the whole buffer alive without being counted for it.
 */
export const alone = (bytes: Uint8Array): Uint8Array =>
  bytes.buffer.byteLength > 8192 + 4 * bytes.length ? copy(bytes) : bytes

/** Bytes that are kept for long must not keep alive whatever they came in, nor a shared pool. */
export const owned = (bytes: Uint8Array): Uint8Array =>
  bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes)
