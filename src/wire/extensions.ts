import type { Scope } from '../util/scope.js'
import { noop } from '../util/time.js'

/** The MessagePack extension types of wire version 1. */
export enum Ext {
  undefined = 0,
  date = 1,
  bigint = 2,
  map = 3,
  set = 4,
  error = 5,
  binary = 6,
  utf16 = 7,
  function = 8,
  stream = 9,
  url = 10,
  regExp = 11,
  blob = 12,
  custom = 13,
  /** MessagePack's own, -1. It is only read. */
  timestamp = 255,
}

/** The first byte of a `binary` extension is an index into this list. A Uint8Array travels as plain `bin`. */
export const BINARY_KINDS = [
  'Buffer',
  'ArrayBuffer',
  'DataView',
  'Int8Array',
  'Uint8ClampedArray',
  'Int16Array',
  'Uint16Array',
  'Int32Array',
  'Uint32Array',
  'Float32Array',
  'Float64Array',
  'BigInt64Array',
  'BigUint64Array',
]

/** A function or a stream in an encoded value. Its four-byte id at `offset` is filled in by the session that sends it. */
export interface Reference {
  /** A blob is a reference only in a `Packed` value. In a session's messages its bytes are written inline. */
  kind: Ext.function | Ext.stream | Ext.blob
  value: object
  offset: number
  /** The async context in which it was passed. */
  scope: Scope
}

/** Returns the local stub for a function or stream of the other end. */
export type Revive = (kind: Reference['kind'], id: number) => unknown

/** Whether an extension's data is a MessagePack value. */
export const holdsValue = (type: number): boolean =>
  (type >= Ext.date && type <= Ext.error) || (type >= Ext.url && type <= Ext.custom)

export const isStream = (value: object): boolean =>
  Symbol.asyncIterator in value || typeof (value as ReadableStream).getReader === 'function'

/** A Node stream that fails with no listener would end the process. */
export function muffle(stream: object): void {
  const emitter = stream as Partial<NodeJS.EventEmitter>
  if (!emitter.listeners?.('error').includes(noop)) emitter.on?.('error', noop)
}

/** The built-in tag, which unlike `instanceof` also holds for a value from another realm. */
export const tagOf = (value: object): string => Object.prototype.toString.call(value).slice(8, -1)

/** Whether it is an object of no class, from whichever realm. */
export const isPlain = (value: object): boolean =>
  Object.getPrototypeOf(Object.getPrototypeOf(value) ?? Object.prototype) === null

/** Sets a key that came from the network. Plain assignment to `__proto__` would change the prototype. */
export function setOwn(target: object, key: string, value: unknown): void {
  Object.defineProperty(target, key, { value, writable: true, enumerable: true, configurable: true })
}
