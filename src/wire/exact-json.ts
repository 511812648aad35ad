import { endOfJsonString, isDigit } from '../link/bytes.js'
import { refusal } from './error.js'

/** Whether a whole number would come out as it was written, or as the same value. */
const survives = (digits: string): boolean =>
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

/** `JSON.parse`, except that it refuses a whole number that it would round, such as a 64-bit id. */
export function parseExact(text: string): unknown {
  const value: unknown = JSON.parse(text)
  const next = /"|(?<![\d.eE+-])-?(\d{16,})(?![\d.eE])/g
  if (hasLongNumber(text))
    for (let found = next.exec(text); found; found = next.exec(text)) {
      if (!found[1]) next.lastIndex = endOfJsonString(text, found.index) + 1
      else if (!survives(found[1]))
        throw refusal(
          'argumentError',
          `The number ${found[0].slice(0, 40)} is too large to be kept exactly. Send it as text`,
        )
    }
  return value
}
