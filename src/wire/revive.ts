// Makes the values that extensions stand for.

import { NodeBuffer, readUint32 } from '../util/bytes.js'
import { isRecord, KiteError, malformed } from './error.js'
import { BINARY_KINDS, Ext, setOwn } from './extensions.js'
import type { DecodeCustom } from './types.js'

const ERRORS = [Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError]

export function fromUtf16(bytes: Uint8Array): string {
  const units = new Uint16Array(bytes.length >> 1).map(
    (_, at) => ((bytes[2 * at] as number) << 8) | (bytes[2 * at + 1] as number),
  )
  let text = ''
  for (let at = 0; at < units.length; at += 8192)
    text += Reflect.apply(String.fromCharCode, null, units.subarray(at, at + 8192))
  return text
}

export function toBinary(index: number, bytes: Uint8Array): unknown {
  const kind = BINARY_KINDS[index]
  if (kind === 'Buffer') {
    if (!NodeBuffer) return new Uint8Array(bytes)
    // A Buffer that is most of its frame is lent the frame's memory. A small one would only keep it alive.
    const lend = bytes.length * 2 > bytes.buffer.byteLength
    return lend ? NodeBuffer.from(bytes.buffer, bytes.byteOffset, bytes.length) : NodeBuffer.from(bytes)
  }
  const { buffer } = new Uint8Array(bytes)
  if (kind === 'ArrayBuffer') return buffer
  const View = kind && (globalThis[kind as 'Int8Array'] as Int8ArrayConstructor)
  if (!View || buffer.byteLength % (View.BYTES_PER_ELEMENT ?? 1)) throw malformed('an invalid typed array')
  return new View(buffer)
}

export function fromTimestamp(bytes: Uint8Array): Date {
  const { length } = bytes
  if (length !== 4 && length !== 8 && length !== 12) throw malformed('an invalid timestamp')
  const [first, last] = [readUint32(bytes, 0), readUint32(bytes, length - 4)]
  if (length === 4) return new Date(first * 1000)
  const [high, nanoseconds] = length === 8 ? [first & 3, first >>> 2] : [readUint32(bytes, 4) | 0, first]
  return new Date((high * 2 ** 32 + last) * 1000 + Math.floor(nanoseconds / 1e6))
}

/**
 * Rebuilds a URL, RegExp, Blob, File or custom type. It may throw on valid input, such as a pattern that this engine
 * lacks.
 */
export function fromNewer(type: number, [first, second, third, fourth]: unknown[], custom?: DecodeCustom): unknown {
  const text = String(first)
  if (type === Ext.url) return new URL(text)
  if (type === Ext.regExp)
    return new RegExp(text.slice(1, text.lastIndexOf('/')), text.slice(text.lastIndexOf('/') + 1))
  if (type === Ext.custom) return custom ? custom(text, second) : second
  const [parts, options] = [[fourth as BlobPart], { type: text, lastModified: Number(third) }]
  return typeof second === 'string' ? new File(parts, second, options) : new Blob(parts, options)
}

export function fromContent(type: number, content: unknown): unknown {
  if (type === Ext.date && typeof content === 'number') return new Date(content)
  if (type === Ext.bigint && typeof content === 'string' && /^-?[\da-f]+$/.test(content))
    return content[0] === '-' ? -BigInt(`0x${content.slice(1)}`) : BigInt(`0x${content}`)
  if (type === Ext.set && Array.isArray(content)) return new Set(content)
  if (type === Ext.map && Array.isArray(content)) {
    const map = new Map<unknown, unknown>()
    for (let i = 0; i < content.length; i += 2) map.set(content[i], content[i + 1])
    return map
  }
  if (type === Ext.error && isRecord(content) && typeof content.message === 'string') return toError(content)
  throw malformed(`extension ${type} has the wrong content`)
}

function toError({ name, message, cause, ...fields }: Record<string, unknown>): Error {
  if (fields.DOMException === true && typeof name === 'string') return new DOMException(message as string, name)
  const options = cause === undefined ? undefined : { cause }
  const errors = name === 'AggregateError' && Array.isArray(fields.errors) ? fields.errors : undefined
  const Class = name === 'KiteError' ? KiteError : (ERRORS.find((known) => known.name === name) ?? Error)
  const error = errors ? new AggregateError(errors, message as string, options) : new Class(message as string, options)
  if (error.name !== name && typeof name === 'string') error.name = name
  if (errors) delete fields.errors
  for (const key of Object.keys(fields)) setOwn(error, key, fields[key])
  return error
}
