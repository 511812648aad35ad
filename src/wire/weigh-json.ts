import { endOfJsonString } from '../util/bytes.js'
import { overLimit } from './limits.js'
import { tooHeavy, Weight } from './weight.js'

const [QUOTE, COMMA] = [0x22, 0x2c]
const [OPEN_ARRAY, CLOSE_ARRAY, OPEN_OBJECT, CLOSE_OBJECT] = [0x5b, 0x5d, 0x7b, 0x7d]

/**
 * About what `JSON.parse` would make of this text, without making it. Throws past the budget or the depth.
 * Whether it is JSON is left to the parser.
 */
export function weighJson(text: string, budget: number, depth: number): number {
  let [weight, level] = [0, 0]
  for (let at = 0; at < text.length; at++) {
    const code = text.charCodeAt(at)
    if (code === QUOTE) {
      const start = at
      at = endOfJsonString(text, at)
      weight += Weight.value + at - start
    } else if (code === COMMA) weight += Weight.slot
    else if (code === OPEN_ARRAY || code === OPEN_OBJECT) {
      if (++level > depth) throw overLimit('depth', 'A value is nested too deeply')
      weight += Weight.value
    } else if (code === CLOSE_ARRAY || code === CLOSE_OBJECT) level--
    if (weight > budget) throw tooHeavy(budget)
  }
  return weight
}
