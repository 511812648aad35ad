import { toBase64 } from '../link/bytes.js'
import { parseExact } from './exact-json.js'
import { isPlain, isStream } from './extensions.js'

function replace(this: Record<string, unknown>, key: string, converted: unknown): unknown {
  // The original, because a Buffer has already made a list of numbers of itself.
  const value = this[key]
  if (typeof value === 'bigint' || (typeof value === 'number' && !Number.isFinite(value))) return String(value)
  if (typeof value === 'function') return '[Function]'
  if (typeof value !== 'object' || value === null) return value
  if (value instanceof Uint8Array || value instanceof DataView)
    return toBase64(new Uint8Array(value.buffer, value.byteOffset, value.byteLength))
  if (value instanceof ArrayBuffer) return toBase64(new Uint8Array(value))
  if (value instanceof Map || value instanceof Set || ArrayBuffer.isView(value))
    return [...(value as Iterable<unknown>)]
  if (value instanceof RegExp) return String(value)
  if (value instanceof Error) return { ...value, name: value.name, message: value.message }
  return isStream(value) ? '[Stream]' : converted
}

/** Whether JSON has all of it as it is. A replacer makes `JSON.stringify` several times slower. */
function isJson(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null)
    return typeof value === 'number' ? Number.isFinite(value) : typeof value !== 'bigint' && typeof value !== 'function'
  if (!depth || Symbol.asyncIterator in value) return false
  const items = Array.isArray(value) ? value : isPlain(value) && Object.values(value)
  return !!items && (items.every(Number.isFinite) || items.every((item) => isJson(item, depth - 1)))
}

/** JSON for those who have no kite library. What JSON lacks becomes text or a list; docs/gateway.md has the table. */
export const toJson = (value: unknown, indent?: number): string =>
  JSON.stringify(value ?? null, isJson(value, 32) ? undefined : replace, indent)

/** A value as someone typed it: JSON where it parses, and otherwise the text. */
export function jsonOrText(typed: string): unknown {
  try {
    return parseExact(typed)
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error
    return typed
  }
}

/** Whether a result is a stream as a whole. */
export const isFlow = (value: unknown): value is AsyncIterable<unknown> =>
  typeof value === 'object' && value !== null && isStream(value)
