import { endOfJsonString } from '../link/bytes.js'
import { refusal } from './error.js'

/** Whether a whole number would come out as it was written, or as the same value. */
const survives = (digits: string): boolean =>
  digits.length < 310 &&
  Number.isFinite(Number(digits)) &&
  (Number(digits).toLocaleString('en', { useGrouping: false }) === digits || BigInt(Number(digits)) === BigInt(digits))

/** `JSON.parse`, except that it refuses a whole number that it would round, such as a 64-bit id. */
export function parseExact(text: string): unknown {
  const value: unknown = JSON.parse(text)
  const next = /"|(?<![\d.eE+-])-?(\d{16,})(?![\d.eE])/g
  if (/\d{16}/.test(text))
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
