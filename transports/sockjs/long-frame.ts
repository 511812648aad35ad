import { nextTask } from '../../src/link/time.js'
import { MAX_TOKENS, parseMessages } from './frames.js'

/** Characters that are read between two rounds of the event loop. No frame of the native protocol is longer. */
export const LONG_FRAME = 768 * 1024

/** Up to 256 KiB of a JSON string, with no escape cut in two. */
const PIECE = /(?:[^"\\]{1,256}|\\u[^"\\]{4}|\\[^u]){1,1024}/y

/** Whoever waits for a long frame. */
interface Reading {
  /** Told of the memory that the messages take, as they are made. */
  grew(bytes: number): void
  /** Once this is true, the work stops and gives nothing. */
  abandoned(): boolean
}

/** `parseMessages` for a frame that would hold up everyone else. An older kite's can be twice `messageBytes`. */
export async function parseLongFrame(json: string, { grew, abandoned }: Reading): Promise<string[]> {
  const messages: string[] = []
  /** The frame with its strings emptied. */
  let outline = ''
  let [at, rested] = [0, 0]
  for (let quote = json.indexOf('"'); quote >= 0 && outline.length <= 2 * MAX_TOKENS; quote = json.indexOf('"', at)) {
    let message = ''
    outline += `${json.slice(at, quote)}""`
    for (at = quote + 1; json[at] !== '"'; ) {
      PIECE.lastIndex = at
      const [piece] = PIECE.exec(json) ?? []
      if (!piece) throw new SyntaxError('A string in a SockJS frame is broken')
      const text: string = JSON.parse(`"${piece}"`)
      message += text
      at += piece.length
      grew(text.length)
      if (at - rested < LONG_FRAME) continue
      rested = at
      await new Promise<void>(nextTask)
      if (abandoned()) return []
    }
    at++
    messages.push(message)
  }
  parseMessages(outline + json.slice(at))
  return messages
}
