import { NodeBuffer, readUint32 } from '../link/bytes.js'
import { isRecord, KiteError, malformed, refusal } from './error.js'
import { BINARY_KINDS, Ext, type Revive, setOwn } from './extensions.js'
import { readName, readText } from './text.js'

const scratch = new DataView(new ArrayBuffer(8))
const ERRORS = [Error, TypeError, RangeError, SyntaxError, ReferenceError, EvalError, URIError]

/** Reads MessagePack from untrusted bytes. Time and memory grow with the bytes read, never with a claimed length. */
export class Reader {
  constructor(
    readonly bytes: Uint8Array,
    public at: number,
    readonly revive?: Revive,
  ) {}

  /** Reads the start of an array, and gives its length. */
  array(): number {
    const marker = this.#uint(1)
    if (marker >> 4 === 9) return marker & 15
    if (marker === 0xdc || marker === 0xdd) return this.#uint(marker === 0xdc ? 2 : 4)
    throw malformed('expected an array')
  }

  /** Reads a value that is likely to be a short string seen before. */
  name(depth: number): unknown {
    const marker = this.bytes[this.at] as number
    if (marker >> 5 !== 5) return this.value(depth)
    const start = this.#take(1 + (marker & 31)) + 1
    return readName(this.bytes, start, this.at)
  }

  value(depth: number): unknown {
    if (this.at >= this.bytes.length) throw malformed('it is cut short')
    const marker = this.bytes[this.at++] as number
    if (marker < 0x80) return marker
    if (marker < 0x90) return this.#record(marker & 15, depth)
    if (marker < 0xa0) return this.#list(marker & 15, depth)
    if (marker < 0xc0) return this.#string(marker & 31)
    if (marker >= 0xe0) return marker - 0x100
    switch (marker) {
      case 0xc0:
        return null
      case 0xc2:
        return false
      case 0xc3:
        return true
      case 0xc4:
      case 0xc5:
      case 0xc6:
        return new Uint8Array(this.#view(this.#uint(1 << (marker - 0xc4))))
      case 0xc7:
      case 0xc8:
      case 0xc9:
        return this.#extension(this.#uint(1 << (marker - 0xc7)), depth)
      case 0xca:
        scratch.setUint32(0, this.#uint(4))
        return scratch.getFloat32(0)
      case 0xcb:
        return this.#eight().getFloat64(0)
      case 0xcc:
      case 0xcd:
      case 0xce:
        return this.#uint(1 << (marker - 0xcc))
      case 0xcf:
        return narrow(this.#eight().getBigUint64(0))
      case 0xd0:
        return (this.#uint(1) << 24) >> 24
      case 0xd1:
        return (this.#uint(2) << 16) >> 16
      case 0xd2:
        return this.#uint(4) | 0
      case 0xd3:
        return narrow(this.#eight().getBigInt64(0))
      case 0xd4:
      case 0xd5:
      case 0xd6:
      case 0xd7:
      case 0xd8:
        return this.#extension(1 << (marker - 0xd4), depth)
      case 0xd9:
      case 0xda:
      case 0xdb:
        return this.#string(this.#uint(1 << (marker - 0xd9)))
      case 0xdc:
      case 0xdd:
        return this.#list(this.#uint(2 << (marker - 0xdc)), depth)
      case 0xde:
      case 0xdf:
        return this.#record(this.#uint(2 << (marker - 0xde)), depth)
      default:
        throw malformed('the marker 0xc1')
    }
  }

  /** Steps over `size` bytes, and gives where they start. */
  #take(size: number): number {
    const start = this.at
    if (start + size > this.bytes.length) throw malformed('it is cut short')
    this.at = start + size
    return start
  }

  #view(size: number): Uint8Array {
    return this.bytes.subarray(this.#take(size), this.at)
  }

  #uint(size: number): number {
    const at = this.#take(size)
    if (size === 4) return readUint32(this.bytes, at)
    const first = this.bytes[at] as number
    return size === 1 ? first : (first << 8) | (this.bytes[at + 1] as number)
  }

  #eight(): DataView {
    scratch.setUint32(0, this.#uint(4))
    scratch.setUint32(4, this.#uint(4))
    return scratch
  }

  #string(size: number): string {
    return readText(this.bytes, this.#take(size), this.at)
  }

  #list(length: number, depth: number): unknown[] {
    if (depth < 1) throw tooDeep()
    const items: unknown[] = length < 16 ? new Array(length) : []
    for (let i = 0; i < length; i++) items[i] = this.value(depth - 1)
    return items
  }

  #record(size: number, depth: number): Record<string, unknown> {
    if (depth < 1) throw tooDeep()
    const record: Record<string, unknown> = {}
    for (let i = 0; i < size; i++) {
      const key = this.name(0)
      if (typeof key !== 'string') throw malformed('a key is not a string')
      if (key === '__proto__') setOwn(record, key, this.value(depth - 1))
      else record[key] = this.value(depth - 1)
    }
    return record
  }

  #extension(size: number, depth: number): unknown {
    const type = this.#uint(1)
    if (type === Ext.undefined) return void this.#take(size)
    if (type === Ext.binary && size > 0) return toBinary(this.#uint(1), this.#view(size - 1))
    if (type === Ext.utf16) return fromUtf16(this.#view(size))
    if ((type === Ext.function || type === Ext.stream) && size === 4 && this.revive)
      return this.revive(type, this.#uint(4))
    const end = this.at + size
    const marker = this.bytes[this.at] as number
    // Only containers count against the depth, so one extension must not wrap another directly.
    const nested = (marker >= 0xc7 && marker <= 0xc9) || (marker >= 0xd4 && marker <= 0xd8)
    if (type > Ext.error || nested) throw malformed(`unknown or misplaced extension ${type}`)
    const content = this.value(depth)
    if (this.at !== end) throw malformed(`extension ${type} has the wrong content`)
    return fromContent(type, content)
  }
}

const tooDeep = (): KiteError => refusal('tooLarge', 'A value is nested deeper than limits.depth')

const narrow = (value: bigint): number | bigint => (Number.isSafeInteger(Number(value)) ? Number(value) : value)

function fromUtf16(bytes: Uint8Array): string {
  let text = ''
  for (let i = 1; i < bytes.length; i += 2)
    text += String.fromCharCode(((bytes[i - 1] as number) << 8) | (bytes[i] as number))
  return text
}

function toBinary(index: number, bytes: Uint8Array): unknown {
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

function fromContent(type: number, content: unknown): unknown {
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
  const Class = name === 'KiteError' ? KiteError : (ERRORS.find((known) => known.name === name) ?? Error)
  // A stack of this decoder says nothing, and capturing one would make a list of errors slow to read.
  const stackLimit = Error.stackTraceLimit
  Reflect.set(Error, 'stackTraceLimit', 0)
  const error = new Class(message as string, cause === undefined ? undefined : { cause })
  Reflect.set(Error, 'stackTraceLimit', stackLimit)
  if (error.name !== name && typeof name === 'string') error.name = name
  for (const key of Object.keys(fields)) setOwn(error, key, fields[key])
  return error
}
