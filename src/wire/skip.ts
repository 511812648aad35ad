import { readUint32 } from '../link/bytes.js'
import { malformed } from './error.js'
import { Ext, holdsValue } from './extensions.js'

/**
 * Steps over one value without making it, and gives where it ends. `passed` is told the id of each function and
 * stream in it. Throws if it is cut short.
 */
export function skipValue(bytes: Uint8Array, start: number, passed: (id: number) => void): number {
  let at = start
  const length = (size: number): number => {
    at += size
    return size === 4
      ? readUint32(bytes, at - 4)
      : (size === 2 ? (bytes[at - 2] as number) << 8 : 0) | (bytes[at - 1] as number)
  }
  for (let left = 1; left > 0; left--) {
    if (at >= bytes.length) throw malformed('it is cut short')
    const marker = bytes[at++] as number
    let size = 0
    if (marker < 0x80 || marker >= 0xe0) continue
    if (marker < 0xa0) left += (marker & 15) * (marker < 0x90 ? 2 : 1)
    else if (marker < 0xc0) size = marker & 31
    else if (marker >= 0xdc) left += length(marker & 1 ? 4 : 2) * (marker >= 0xde ? 2 : 1)
    else if (marker >= 0xd9) size = length(1 << (marker - 0xd9))
    else if (marker >= 0xc4 && marker <= 0xc6) size = length(1 << (marker - 0xc4))
    else if (marker >= 0xcc && marker <= 0xd3) size = 1 << (marker & 3)
    else if (marker >= 0xd4 || (marker >= 0xc7 && marker <= 0xc9)) {
      size = marker >= 0xd4 ? 1 << (marker - 0xd4) : length(1 << (marker - 0xc7))
      const type = bytes[at++] as number
      if (type === Ext.function || type === Ext.stream) passed(readUint32(bytes, at))
      // These hold a value, and perhaps functions within it.
      if (holdsValue(type)) {
        left++
        size = 0
      }
    } else if (marker >= 0xca) size = marker === 0xca ? 4 : 8
    at += size
  }
  if (at > bytes.length) throw malformed('it is cut short')
  return at
}
