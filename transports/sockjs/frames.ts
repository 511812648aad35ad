import type { Link, LinkFault, LinkReceiver } from '../../src/link/link.js'
import { LinkOverflow } from '../../src/link/link.js'
import { endOfJsonString, toText } from '../../src/util/bytes.js'

export const OPEN_FRAME = 'o'
export const HEARTBEAT_FRAME = 'h'
export const closeFrame = (reason?: string): string =>
  `c${JSON.stringify(reason ? [1008, reason] : [3000, 'Go away!'])}`

/** Strings, commas and spaces in one frame. */
const MAX_TOKENS = 128 * 1024

const notStrings = (): Error => new TypeError('A SockJS frame holds something other than strings')

/** Reads a JSON list of messages, or one message. Throws on anything else. */
export function parseMessages(json: string): string[] {
  // Checked before it is parsed: a list of empty lists, or of empty strings, takes many times its size.
  for (let [at, count] = [0, 0]; at < json.length; at++) {
    const character = json[at] as string
    if (character === '"') at = endOfJsonString(json, at)
    else if (!'[], \t\r\n'.includes(character)) throw notStrings()
    if (++count > MAX_TOKENS) throw new LinkOverflow('a SockJS frame holds too many messages', 'sockJsMessages')
  }
  const messages = [JSON.parse(json)].flat()
  if (messages.every((message) => typeof message === 'string')) return messages
  throw notStrings()
}

/** Why a link ends, given what reading one of its frames threw. */
export const frameFault = (thrown: unknown): Error =>
  thrown instanceof LinkOverflow ? thrown : new Error('the other end sent a malformed SockJS frame')

export function closeOver(fault: Error, link: Link): void {
  if (fault instanceof LinkOverflow) link.close('tooLarge', fault.message)
  else link.close('malformed')
}

/** The server ended the session with a close frame. */
export class ClosedByServer extends Error {}

/** Servers close a session normally with 1000 or 3000. */
function readCloseFrame(json: string): Error | undefined {
  const [code, reason] = JSON.parse(json)
  if (code === 1000 || code === 3000) return undefined
  return new ClosedByServer(`the server closed the session: ${JSON.stringify([code, reason]).slice(0, 300)}`)
}

/** A client's side of SockJS's framing, over a WebSocket or over the requests of a polling client. */
export class FramedLink implements Link {
  readonly name = 'sockjs'

  constructor(readonly inner: Link) {}

  start(receiver: LinkReceiver): void {
    let fault: Error | undefined
    const read = (frame: string): string[] => {
      if (frame[0] === 'a' || frame[0] === 'm') return parseMessages(frame.slice(1))
      if (frame[0] === 'c') {
        fault = readCloseFrame(frame.slice(1))
        this.inner.close()
      }
      return []
    }
    this.inner.start({
      message: (frame) => {
        let messages: string[] = []
        try {
          if (!fault) messages = read(toText(frame))
        } catch (thrown) {
          fault = frameFault(thrown)
          closeOver(fault, this.inner)
        }
        for (const message of messages) receiver.message(message)
      },
      alive: (bytes) => receiver.alive?.(bytes),
      drain: () => receiver.drain(),
      close: (error) => receiver.close(fault ?? error),
    })
  }

  send(message: Uint8Array | string): boolean {
    return this.inner.send(JSON.stringify([message]))
  }

  close(fault?: LinkFault, reason?: string): void {
    this.inner.close(fault, reason)
  }

  limit(bytes: number): void {
    this.inner.limit?.(bytes)
  }
}
