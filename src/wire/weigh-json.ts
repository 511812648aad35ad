import { endOfJsonString, isDigit } from '../link/bytes.js'
import { overLimit } from './limits.js'
import { fieldWeight, fold, hashText, tooHeavy, Weight } from './weight.js'

const [QUOTE, COLON, COMMA, DOT] = [0x22, 0x3a, 0x2c, 0x2e]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]

/**
 * About what `JSON.parse` would make of this text, without making it. Throws past the budget or the depth.
 * Whether it is JSON is left to the parser.
 */
export function weighJson(text: string, budget: number, depth: number): number {
  /** The fields so far of each array or object around the present one, and their hash. */
  const outer: number[] = []
  let [weight, fields, shape, start, end] = [0, 0, 0, 0, 0]
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (isDigit(code)) continue
    if (code === QUOTE) {
      start = at
      at = end = endOfJsonString(text, at)
      weight += Weight.text + end - start
    } else if (code === COLON) {
      shape = fold(shape, hashText(text, start, end))
      // A key is not made anew, as a value is.
      weight += fieldWeight(fields++, shape) - (end > start ? Weight.text : 0)
      if (text.charCodeAt(start + 1) < COLON && end > start) weight += Weight.numberedField
      start = end
    } else if (code === COMMA || code === DOT) weight += Weight.slot
    else if (code === OPEN_ARRAY || code === OPEN_OBJECT) {
      if (outer.push(fields, shape) > 2 * depth) throw overLimit('depth', 'A value is nested too deeply')
      fields = shape = 0
      weight += code === OPEN_ARRAY ? Weight.array : Weight.object
    } else if (code === CLOSE_ARRAY || code === CLOSE_OBJECT) {
      shape = outer.pop() ?? 0
      fields = outer.pop() ?? 0
    }
    if (weight > budget) throw tooHeavy(budget)
  }
  return weight
}
