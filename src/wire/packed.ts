import { copy, writeUint32 } from '../link/bytes.js'
import { encode } from './encode.js'
import type { Reference } from './extensions.js'
import { DEFAULT_LIMITS, type Limits } from './limits.js'
import { Reader } from './reader.js'
import { Writer } from './writer.js'

let spare: Writer | undefined

/** A value as it was at one moment, encoded but not yet tied to any session. */
export class Packed {
  readonly bytes: Uint8Array
  readonly references: Reference[] | undefined

  constructor(
    value: unknown,
    readonly limits: Limits = DEFAULT_LIMITS,
    label = 'value',
  ) {
    const writer = spare ?? new Writer()
    spare = undefined
    writer.at = 0
    writer.begin(limits.messageBytes)
    encode(writer, value, limits.depth, label)
    writer.check()
    const bytes = writer.bytes.subarray(0, writer.at)
    const reuse = writer.bytes.length <= 65536
    this.bytes = reuse ? copy(bytes) : bytes
    this.references = writer.references
    writer.references = undefined
    if (reuse) spare = writer
  }

  writeTo(writer: Writer): void {
    const shift = writer.at
    writer.raw(this.bytes)
    writer.references = this.references?.map((reference) => ({ ...reference, offset: reference.offset + shift }))
  }

  /** A fresh copy of the value, holding the very functions and streams that were packed. */
  unpack(): unknown {
    const bytes = copy(this.bytes)
    for (const [index, { offset }] of this.references?.entries() ?? []) writeUint32(bytes, offset, index)
    return new Reader(bytes, 0, (_, index) => this.references?.[index]?.value).value(this.limits.depth)
  }
}

/** Encodes plain data for a handshake or a router. */
export const pack = (value: unknown): Uint8Array => new Packed(value).bytes

export const unpack = (bytes: Uint8Array, at = 0): unknown => new Reader(bytes, at).value(32)
