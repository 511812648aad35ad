import { endOfJsonString, isDigit, randomHex } from '../util/bytes.js'
import { refusal } from './error.js'

/** The time to make a BigInt grows faster than its length. */
const MAX_DIGITS = 4096

/** Whether a whole number would come out as it was written, or as the same value. */
export const survives = (digits: string): boolean =>
  digits.length < 310 &&
  Number.isFinite(Number(digits)) &&
  (Number(digits).toLocaleString('en', { useGrouping: false }) === digits || BigInt(Number(digits)) === BigInt(digits))

/** Whether it has 16 digits in a row. It steps back from the end of each such place, and so skips most of the text. */
function hasLongNumber(text: string): boolean {
  for (let start = 0; start + 16 <= text.length; ) {
    let at = start + 15
    while (at >= start && isDigit(text.charCodeAt(at))) at--
    if (at < start) return true
    start = at + 1
  }
  return false
}

/** The whole numbers of 16 digits or more in valid JSON. */
function* longIntegers(text: string): Generator<RegExpExecArray> {
  if (!hasLongNumber(text)) return
  const next = /"|(?<![\d.eE+-])-?\d{16,}(?![\d.eE])/g
  for (let found = next.exec(text); found; found = next.exec(text)) {
    if (found[0] === '"') next.lastIndex = endOfJsonString(text, found.index) + 1
    else yield found
  }
}

/** `JSON.parse`, except that it refuses a whole number that it would round, such as a 64-bit id. */
export function parseExact(text: string): unknown {
  const value: unknown = JSON.parse(text)
  for (const [digits] of longIntegers(text))
    if (!survives(digits))
      throw refusal(
        'argumentError',
        `The number ${digits.slice(0, 40)} is too large to be kept exactly. Send it as text`,
      )
  return value
}

/**
 * Whether to parse as a BigInt. Every unsafe integer up to 2⁶⁴ is, so that the type of a 64-bit id does not depend on its
 * last digits. A larger one is only if a double would round it, so 1e20 stays a number.
 */
const isBigInt = (digits: string): boolean =>
  !Number.isSafeInteger(Number(digits)) && (Math.abs(Number(digits)) <= 2 ** 64 || !survives(digits))

/**
 * Parses with a BigInt for each of `integers` that needs one. A reviver is not shown a number's source before Node 21,
 * so each is quoted first, behind a mark that the sender cannot know.
 */
export function parseWithBigInts(
  text: string,
  parse: typeof JSON.parse = JSON.parse,
  integers: Iterable<RegExpExecArray> = longIntegers(text),
): unknown {
  // This also refuses a text that only the quotes would make valid.
  const rounded: unknown = parse(text)
  const big = [...integers].filter(([digits]) => isBigInt(digits))
  if (!big.length) return rounded
  const mark = randomHex(8)
  let [quoted, end] = ['', 0]
  for (const { 0: digits, index } of big) {
    if (digits.length > MAX_DIGITS) throw refusal('tooLarge', `A number has more than ${MAX_DIGITS} digits`)
    quoted += `${text.slice(end, index)}"${mark}${digits}"`
    end = index + digits.length
  }
  return parse(quoted + text.slice(end), (_, value: unknown) =>
    typeof value === 'string' && value.startsWith(mark) ? BigInt(value.slice(mark.length)) : value,
  )
}

/** Writes each BigInt as a number. There is no `JSON.rawJSON` before Node 21, so it is first written as marked text. */
export function stringifyWithBigInts(root: unknown): string {
  const mark = randomHex(8)
  const quoted = JSON.stringify(root, (_, value: unknown) => (typeof value === 'bigint' ? mark + value : value))
  return quoted.replace(new RegExp(`"${mark}(-?\\d+)"`, 'g'), '$1')
}
