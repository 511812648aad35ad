import { readFileSync } from 'node:fs'
import { InvalidArgumentError } from 'commander'
import { messageOf } from '../wire/error.js'
import { parseExact } from '../wire/exact-json.js'
import { jsonOrText } from '../wire/json-view.js'
import { decodeText } from '../wire/text-file.js'
import { UsageError } from './output.js'

function readArgument(path: string): unknown {
  let bytes: Uint8Array
  try {
    bytes = readFileSync(path === '-' ? 0 : path)
  } catch (error) {
    throw new UsageError(`Cannot read @${path}: ${messageOf(error)}. For text that starts with @, write @@`)
  }
  const text = decodeText(bytes, path).replace(/\r\n?/g, '\n').replace(/\n+$/, '')
  try {
    return parseExact(text.trim())
  } catch (error) {
    if (!(error instanceof SyntaxError)) throw error
    // It was meant as JSON, and must not go out as text unnoticed.
    if (/\.json$/i.test(path)) throw new UsageError(`${path} is not valid JSON: ${messageOf(error)}`)
    return text
  }
}

/** JSON where it parses, else text. `@file` reads a file in the same way, `@-` standard input, and `@@` is a plain `@`. */
export const toArgument = (typed: string): unknown =>
  typed.startsWith('@@') ? typed.slice(1) : typed.startsWith('@') ? readArgument(typed.slice(1)) : jsonOrText(typed)

export function wholeNumber(typed: string): number {
  if (/^\d+$/.test(typed)) return Number(typed)
  throw new InvalidArgumentError('Give a whole number.')
}

const UNITS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }

/** Reads a time such as `15m`. A bare number is in `unit`. */
export const durationIn =
  (unit: 'ms' | 's') =>
  (typed: string): number => {
    const [, count, given = unit] = /^(\d+(?:\.\d+)?)(ms|s|m|h|d)?$/.exec(typed) ?? []
    if (count) return Number(count) * (UNITS[given] as number)
    throw new InvalidArgumentError('Give a time such as 500ms, 30s, 15m or 12h.')
  }

export const listed = (typed: string, earlier: string[] = []): string[] => [...earlier, typed]

export function pairs(typed: string, earlier: Record<string, string> = {}): Record<string, string> {
  const [, name, value] = /^([^=]+)=(.*)$/s.exec(typed) ?? []
  if (name) return { ...earlier, [name]: value as string }
  throw new InvalidArgumentError('Write it as name=value.')
}
