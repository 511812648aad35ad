import { attempt } from './error.js'

/** The byte-order marks of UTF-16, as Windows PowerShell writes it. The decoder itself skips that of UTF-8. */
const ENCODINGS: Record<string, string> = { '255,254': 'utf-16le', '254,255': 'utf-16be' }

/** Decodes UTF-8, or what its byte-order mark says that it is. `what` names it in the error. */
export function decodeText(bytes: Uint8Array, what: string): string {
  const text = attempt(() => new TextDecoder(ENCODINGS[bytes.subarray(0, 2).join()], { fatal: true }).decode(bytes))
  if (text === undefined || text.includes('\0')) throw new TypeError(`${what} is not UTF-8 text. Save it as UTF-8`)
  return text
}
