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
      if (frame[0] === 'c') this.inner.close()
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
