// Reads what someone typed as an argument.

import { isRecord } from '../../wire/error.js'
import { parseExact } from '../../wire/exact-json.js'
import { jsonOrText } from '../../wire/json-view.js'

/** Makes a function to pass, whose calls are shown under this name. */
export type MakeCallback = (name: string) => unknown

function toDate(typed: string): Date {
  if (Number.isNaN(Date.parse(typed))) throw new Error('It is not a date. Write it like 2030-01-31T12:00:00Z')
  return new Date(typed)
}

function toBigInt(typed: string): bigint {
  if (!/^\s*-?\d+\s*$/.test(typed)) throw new Error('It is not a whole number')
  return BigInt(typed)
}

function toNumber(typed: string): number {
  const digits = typed.trim()
  if (!digits || (Number.isNaN(Number(digits)) && digits !== 'NaN')) throw new Error('It is not a number')
  // This refuses a whole number that would be rounded.
  return /^-?[1-9]\d*$/.test(digits) ? (parseExact(digits) as number) : Number(digits)
}

function toBytes(typed: string): Uint8Array {
  if (!/^[A-Za-z\d+/\s]*={0,2}\s*$/.test(typed)) throw new Error('It is not base64')
  return Uint8Array.from(atob(typed), (character) => character.charCodeAt(0))
}

/** JSON in which an object with one key, such as `{ "$date": "2030-01-31" }`, stands for what JSON lacks. */
export function readJson(typed: string, callback: MakeCallback): unknown {
  const fields = (record: object): object =>
    Object.fromEntries(Object.entries(record).map(([key, value]) => [key, revive(value)]))
  const tags = new Map<string, (content: unknown) => unknown>([
    ['$date', (content) => toDate(String(content))],
    ['$bigint', (content) => toBigInt(String(content))],
    ['$number', (content) => toNumber(String(content))],
    ['$bytes', (content) => toBytes(String(content))],
    ['$map', (content) => new Map(revive(content) as [unknown, unknown][])],
    ['$set', (content) => new Set(revive(content) as unknown[])],
    ['$undefined', () => undefined],
    ['$callback', (content) => callback(String(content))],
    ['$object', (content) => fields(Object(content))],
  ])
  function revive(value: unknown): unknown {
    if (Array.isArray(value)) return value.map(revive)
    if (!isRecord(value)) return value
    const [key = '', ...others] = Object.keys(value)
    const read = others.length ? undefined : tags.get(key)
    return read ? read(value[key]) : fields(value)
  }
  return revive(parseExact(typed))
}

/** The types that a field can be given by hand. With one of them, a blank field is a value too. */
export const TYPES: Record<string, (typed: string, callback: MakeCallback, name: string) => unknown> = {
  text: (typed) => typed,
  number: toNumber,
  JSON: readJson,
  date: toDate,
  bigint: toBigInt,
  base64: toBytes,
  null: () => null,
  callback: (_, callback, name) => callback(name),
}

/** The types that a JSON Schema allows, but for null. */
export function typesOf(schema: unknown): unknown[] {
  if (!isRecord(schema)) return [undefined]
  const choices = schema.anyOf ?? schema.oneOf
  const types = Array.isArray(choices) ? choices.flatMap(typesOf) : [schema.type].flat()
  return [...new Set(types)].filter((type) => type !== 'null')
}

/** Reads a field that has no type of its own: as the one type that its schema allows, or else as JSON or text. */
export function readAs(types: unknown[], typed: string, callback: MakeCallback): unknown {
  if (types.length && types.every((type) => type === 'string')) return typed
  if (types.length && types.every((type) => type === 'number' || type === 'integer')) return toNumber(typed)
  const mustBeJson = types.every((type) => type === 'object' || type === 'array')
  const value = mustBeJson ? undefined : jsonOrText(typed)
  return typeof value === 'string' ? value : readJson(typed, callback)
}
