import { toText } from '../../src/link/bytes.js'
import type { Link, LinkFault, LinkReceiver } from '../../src/link/link.js'

export const OPEN_FRAME = 'o'
export const HEARTBEAT_FRAME = 'h'
export const CLOSE_FRAME = 'c[3000,"Go away!"]'

/** Reads a JSON list of messages, or one message. Throws on anything else. */
export function parseMessages(json: string): string[] {
  const messages = [JSON.parse(json)].flat()
  if (messages.every((message) => typeof message === 'string')) return messages
  throw new TypeError('A SockJS frame holds something other than strings')
}

/** The server ended the session with a close frame. */
export class ClosedByServer extends Error {}

/** Servers close a session normally with 1000 or 3000. */
function readCloseFrame(json: string): Error | undefined {
  const [code, reason] = JSON.parse(json)
  if (code === 1000 || code === 3000) return undefined
  return new ClosedByServer(`the server closed the session: ${JSON.stringify([code, reason]).slice(0, 300)}`)
}

/** SockJS's framing, over a WebSocket or over the requests of a polling client. */
export class FramedLink implements Link {
  readonly name = 'sockjs'

  constructor(
    readonly inner: Link,
    readonly side: 'client' | 'server',
  ) {}

  start(receiver: LinkReceiver): void {
    let fault: Error | undefined
    const read = (frame: string): string[] => {
      if (this.side === 'server') return frame ? parseMessages(frame) : []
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
        } catch {
          fault = new Error('the other end sent a malformed SockJS frame')
          this.inner.close('malformed')
        }
        for (const message of messages) receiver.message(message)
      },
      drain: () => receiver.drain(),
      close: (error) => receiver.close(fault ?? error),
    })
    if (this.side === 'server') this.inner.send(OPEN_FRAME)
  }

  send(message: Uint8Array | string): boolean {
    return this.inner.send(`${this.side === 'server' ? 'a' : ''}${JSON.stringify([message])}`)
  }

  close(fault?: LinkFault): void {
    if (this.side === 'server' && !fault) this.inner.send(CLOSE_FRAME)
    this.inner.close(fault)
  }

  limit(bytes: number): void {
    this.inner.limit?.(bytes)
  }
}
