import JSON5 from 'json5'
import { parseWithBigInts } from '../wire/exact-json.js'

/** A longer line is output, never a call. */
const MAX_LINE = 64 * 1024
const MARK = '>>>'
const CALL = /^>>>[ \t]*(?:kite|sooner)\.(progress|emit)\(/
/** A string, or else a whole number that may be too long for a double. */
const STRING_OR_LONG = /"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|((?<![\w.+-])-?\d{16,}(?![\w.]))/g

interface StderrCall {
  name: 'progress' | 'emit'
  args: unknown[]
}

/** Reads a line such as `>>> kite.progress(50)`. The arguments are parsed as JSON5 data, and never evaluated. */
export function parseCall(line: string): StderrCall | undefined {
  const [start, name] = CALL.exec(line) ?? []
  const rest = line.slice(start?.length).trimEnd().replace(/;$/, '')
  if (!name || line.length > MAX_LINE || !rest.endsWith(')')) return undefined
  try {
    // JSON5 prints a warning for these two characters, so they are given to it as escapes.
    const data = rest.slice(0, -1).replaceAll('\u2028', '\\u2028').replaceAll('\u2029', '\\u2029')
    const list = `[${data}\n]`
    const integers = [...list.matchAll(STRING_OR_LONG)].filter(([, digits]) => digits)
    return { name: name as StderrCall['name'], args: parseWithBigInts(list, JSON5.parse, integers) as unknown[] }
  } catch {
    return undefined
  }
}

/** Splits a script's stderr into calls and output. Output is held back only while its line could still be a call. */
export class StderrSplitter {
  #held = ''
  #midLine = false

  constructor(
    /** Returns false for a call that makes no sense, which then counts as output. */
    readonly onCall: (call: StderrCall) => boolean,
    readonly onOutput: (text: string) => void,
  ) {}

  push(text: string, last = false): void {
    const lines = (this.#held + text).split(/(?<=\n)/)
    let output = ''
    this.#held = ''
    for (const line of lines) {
      const whole = last || line.endsWith('\n')
      const candidate = !this.#midLine && line.length <= MAX_LINE && (line.startsWith(MARK) || MARK.startsWith(line))
      if (candidate && !whole) {
        this.#held = line
        break
      }
      const call = candidate && parseCall(line)
      if (call && output) this.onOutput(output)
      if (call) output = ''
      if (!call || !this.onCall(call)) output += line
      if (line) this.#midLine = !whole
    }
    if (output) this.onOutput(output)
  }
}
