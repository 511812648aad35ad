import { type Link, type LinkFault, type LinkReceiver, MAX_LINK_MESSAGE } from '../../src/link/link.js'
import { NodeBuffer, toBase64, toBytes } from '../../src/util/bytes.js'

/** Starts a message that is base64. No JSON starts with it. */
const BINARY = '='

function fromBase64(text: string): Uint8Array {
  if (NodeBuffer) return NodeBuffer.from(text, 'base64')
  return Uint8Array.from(atob(text.replace(/[^\w+/]/g, '').replace(/^((?:.{4})*).$/s, '$1')), (character) =>
    character.charCodeAt(0),
  )
}

/** SockJS carries only text. Older dialects pass as they are, and native frames as base64. */
export class TextOnlyLink implements Link {
  readonly name = 'sockjs'

  constructor(
    readonly inner: Link,
    readonly peerAddress?: string,
  ) {
    this.limit(MAX_LINK_MESSAGE)
  }

  get heldBytes(): number | undefined {
    return this.inner.heldBytes
  }

  pause(held: boolean): void {
    this.inner.pause?.(held)
  }

  start(receiver: LinkReceiver): void {
    this.inner.start({
      message: (text) =>
        receiver.message(typeof text === 'string' && text[0] === BINARY ? fromBase64(text.slice(1)) : text),
      alive: (bytes) => receiver.alive?.(bytes),
      drain: () => receiver.drain(),
      close: (error) => receiver.close(error),
    })
  }

  send(message: Uint8Array | string): boolean {
    return this.inner.send(
      typeof message === 'string' && message[0] !== BINARY ? message : BINARY + toBase64(toBytes(message)),
    )
  }

  close(fault?: LinkFault, reason?: string): void {
    this.inner.close(fault, reason)
  }

  limit(bytes: number): void {
    // Base64, or a second round of JSON escapes, can double a message.
    this.inner.limit?.(2 * bytes)
  }
}
