// Values in both encodings. Large ones are written as bytes, since making them as objects would stall the clients.

import { addExtension, Packr } from 'msgpackr'

export const codec = new Packr({ useRecords: false, variableMapSize: true })

/** The `cause` of a refusal can be an error, which nothing here looks into. */
const ERROR = 5
addExtension({ type: ERROR, unpack: () => undefined })

export interface Value {
  packed(): Buffer
  json(): Buffer
}

export type Encoding = keyof Value

function once(make: () => Buffer): () => Buffer {
  let made: Buffer | undefined
  return () => {
    made ??= make()
    return made
  }
}

const value = (packed: () => Buffer, json: () => Buffer): Value => ({ packed: once(packed), json: once(json) })

const join = (...parts: (Buffer | string)[]): Buffer =>
  Buffer.concat(parts.map((part) => (typeof part === 'string' ? Buffer.from(part) : part)))

function header(tag: number, count: number): Buffer {
  const bytes = Buffer.alloc(5, tag)
  bytes.writeUInt32BE(count, 1)
  return bytes
}

const ARRAY = 0xdd
const MAP = 0xdf

/** The value, with its bytes made now and not on first use. */
export function written(given: Value, encoding: Encoding): Value {
  given[encoding]()
  return given
}

export const plain = (data: unknown): Value =>
  value(
    () => Buffer.from(codec.pack(data)),
    () => Buffer.from(JSON.stringify(data)),
  )

export const NO_ARGS = plain([])

export function record(fields: Record<string, Value>): Value {
  const entries = Object.entries(fields)
  return value(
    () => join(header(MAP, entries.length), ...entries.flatMap(([key, field]) => [codec.pack(key), field.packed()])),
    () => join('{', ...entries.flatMap(([key, field], n) => [`${n ? ',' : ''}"${key}":`, field.json()]), '}'),
  )
}

/** A list of one item many times. */
export const repeated = (item: Value, count: number): Value =>
  value(
    () => join(header(ARRAY, count), Buffer.alloc(count * item.packed().length, item.packed())),
    () => join('[', Buffer.alloc(count * (item.json().length + 1) - 1, join(item.json(), ',')), ']'),
  )

/** The arguments of a call that has this one. */
export const only = (item: Value): Value =>
  value(
    () => join(header(ARRAY, 1), item.packed()),
    () => join('[', item.json(), ']'),
  )

export const text = (bytes: number): Value => plain('x'.repeat(bytes))

const nested = (depth: number): Value =>
  value(
    () => join(Buffer.alloc(depth - 1, 0x91), Buffer.of(0x90)),
    () => join('['.repeat(depth), ']'.repeat(depth)),
  )

/** JSON has no bytes, so there it is an empty list. */
export const EMPTY_BYTES = value(
  () => Buffer.of(0xc4, 0),
  () => Buffer.from('[]'),
)

const KEY = 'aaaaa'

/** A list of objects that each have a key which no other has. */
function freshKeys(count: number): Value {
  const list = repeated(plain({ [KEY]: 0 }), count)
  const rename = (bytes: Buffer): Buffer => {
    const start = bytes.indexOf(KEY)
    const step = bytes.indexOf(KEY, start + KEY.length) - start
    for (let n = 0; n < count; n++)
      for (let rest = n, at = start + n * step; rest; rest = Math.floor(rest / 26)) bytes[at++] = 97 + (rest % 26)
    return bytes
  }
  return value(
    () => rename(list.packed()),
    () => rename(list.json()),
  )
}

/** Lists that decode to far more than their size, by their length. */
export const SWELLING: ((count: number) => Value)[] = [
  (count) => repeated(EMPTY_BYTES, count),
  (count) => repeated(plain({}), count),
  freshKeys,
  (count) => repeated(nested(16), count),
]

/** The longest such list that takes at most this many bytes. */
export function filling(list: (count: number) => Value, bytes: number, encoding: Encoding): Value {
  const each = list(3)[encoding]().length - list(2)[encoding]().length
  return list(Math.floor((bytes - 5) / each))
}

const FUNCTION = 8

/** A function of the native protocol, to put in a value. */
export const callback = (id: number): Value =>
  value(
    () => join(Buffer.of(0xd6), header(FUNCTION, id)),
    () => Buffer.from('"[Function]"'),
  )

/** A list of them, with ids from `firstId` on. */
export function callbackList(firstId: number, count: number): Value {
  const list = repeated(callback(0), count)
  const number = (bytes: Buffer): Buffer => {
    for (let n = 0; n < count; n++) bytes.writeUInt32BE(firstId + n, 7 + 6 * n)
    return bytes
  }
  return value(() => number(list.packed()), list.json)
}
