import type { KiteError } from './error.js'
import { overLimit } from './limits.js'
// A few bytes on the wire can become hundreds in memory. So a decoder counts each value that it makes at a flat rate, on top
// of its length, and stops at `limits.decodedBytes`.

/** The rates, in bytes. */
export const Weight = {
  /** A place in a list, which is all that a number, a boolean or `null` takes. */
  slot: 8,
  /** A text, key, list or object. */
  value: 64,
  /** Anything else: bytes, a `Date`, a `Map`, a passed function. */
  instance: 512,
  /** A call that is waiting or running, beside its arguments. */
  call: 1024,
  /** A stream, and what is slow to make: an error, a `URL`, `RegExp`, `Blob`, or value of the application's `types`. */
  heavy: 2048,
}

/** Before login, a message may decode to only so many times its size. */
export const GROWTH_BEFORE_LOGIN = 16

/** The decoding budget of a message that comes before login: it grows with the size on the wire, up to `most`. */
export const strangerBudget = (size: number, most: number): number =>
  Math.min(64 * 1024 + GROWTH_BEFORE_LOGIN * size, most)

export const tooHeavy = (budget: number): KiteError =>
  overLimit('decodedBytes', `The message would take more than ${budget} bytes of memory`)

/** About what a list of names takes, with an index of them. */
export const namesWeight = (names: readonly string[]): number =>
  names.reduce((sum, name) => sum + 600 + 3 * name.length, 0)

/** About how much memory a decoded value takes. It stops counting past `most`, so a circular value ends too. */
export function weigh(root: unknown, most = 64 * 1024 * 1024): number {
  const left = [root]
  let weight = 0
  while (left.length && weight <= most) {
    const value = left.pop()
    if (typeof value === 'string') weight += Weight.value + value.length
    else if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) weight += Weight.instance + value.byteLength
    else if (typeof value === 'bigint') weight += value.toString(16).length
    else if (typeof value === 'object' && value) {
      const inner = Symbol.iterator in value ? (value as Iterable<unknown>) : Object.entries(value)
      weight += Weight.value
      for (const item of inner) {
        weight += Weight.slot
        if (weight > most) break
        left.push(item)
      }
    }
  }
  return weight
}
