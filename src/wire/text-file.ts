/**
 * Decodes text as people save it: UTF-8, or UTF-16 with a byte-order mark or with the zero bytes that give it away.
 * Anything else would have to be guessed at, and is refused.
 */
export function decodeText(bytes: Uint8Array, what: string): string {
  const [first, second] = bytes
  const little = (first === 0xff && second === 0xfe) || (!!first && second === 0)
  const big = (first === 0xfe && second === 0xff) || (first === 0 && !!second)
  const encoding = little ? 'utf-16le' : big ? 'utf-16be' : 'utf-8'
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes)
    if (!text.includes('\0')) return text
  } catch {}
  throw new TypeError(`${what} is not UTF-8 or UTF-16 text. Save it as UTF-8`)
}
