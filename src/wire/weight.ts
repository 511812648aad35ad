// What a value costs in memory, in bytes, as measured on V8. Parsers add it up as they go, and stop at a budget.

import type { KiteError } from './error.js'
import { overLimit } from './limits.js'

/** Those that are slow to make count for more than their size, so that a budget bounds time too. */
export const Weight = {
  /** A place in an array. */
  slot: 8,
  float: 8,
  /** A string, beside its bytes. */
  text: 32,
  array: 48,
  object: 64,
  /** A key that has followed the same keys before, so that the engine has a class for it. */
  knownField: 16,
  /** A key of an object that has so many that the engine keeps a table. */
  tableField: 96,
  /** A key for which the engine makes a new class. */
  newField: 400,
  /** A key that is a number, which the JSON parser puts in a table of its own. */
  numberedField: 128,
  /** Bytes, beside their length; a `Date`, `Map`, `Set` or error. */
  instance: 400,
  /** A `URL`, `RegExp`, `Blob`, or value of the application's `types`. */
  native: 2048,
  /** An item of a `Map` or `Set`. */
  member: 48,
  /** A hex digit of a `BigInt`, whose conversion to decimal is slower than linear. */
  digit: 128,
  callback: 512,
  stream: 2048,
  /** A call that is waiting or running, beside its arguments. */
  call: 1024,
}

/** Unknown to senders, so that they cannot make keys collide. */
const SEED = (Math.random() * 2 ** 31) | 0x10001

/** Folds one more character, or one more key, into a hash. */
export const fold = (hash: number, next: number): number => (Math.imul(hash, SEED) + next + 1) | 0

export function hashText(text: string, start = 0, end = text.length): number {
  let hash = 0
  for (let at = start; at < end; at++) hash = fold(hash, text.charCodeAt(at))
  return hash
}

const SHAPE_BITS = 12
const shapes = new Int32Array(1 << SHAPE_BITS)

/** The weight of an object's field number `index`, from 0. `shape` is the hash of its keys up to that one. */
export function fieldWeight(index: number, shape: number): number {
  if (index >= 128) return Weight.tableField
  const slot = Math.imul(shape, SEED) >>> (32 - SHAPE_BITS)
  if (shapes[slot] === shape) return index < 16 ? Weight.knownField : Weight.tableField
  shapes[slot] = shape
  return Weight.newField
}

/** Before login, a message may decode to no more than its size makes likely. */
export const strangerBudget = (size: number, most: number): number => Math.min(64 * 1024 + 16 * size, most)

export const tooHeavy = (budget: number): KiteError =>
  overLimit('decodedBytes', `The message would take more than ${budget} bytes of memory`)

/** About what a list of names takes, with an index of them. */
export const namesWeight = (names: readonly string[]): number =>
  names.reduce((sum, name) => sum + 600 + 3 * name.length, 0)

/** About what a decoded value takes. It stops counting past `most`, and so gets out of a circle. */
export function weigh(root: unknown, most = 64 * 1024 * 1024): number {
  const left = [root]
  let weight = 0
  while (left.length && weight <= most) {
    const value = left.pop()
    if (typeof value === 'string') weight += Weight.text + value.length
    else if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) weight += Weight.instance + value.byteLength
    else if (typeof value === 'bigint') weight += value.toString(16).length
    else if (typeof value === 'object' && value) {
      const inner = Symbol.iterator in value ? (value as Iterable<unknown>) : Object.entries(value)
      weight += Weight.object
      for (const item of inner) {
        weight += Weight.slot
        if (weight > most) break
        left.push(item)
      }
    }
  }
  return weight
}
