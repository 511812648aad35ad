import type { Link, LinkFault, LinkReceiver } from '../../src/link/link.js'
import { toText } from '../../src/util/bytes.js'
import { closeFrame, closeOver, frameFault, OPEN_FRAME, parseMessages } from './frames.js'

/** The server's side of one SockJS session over a WebSocket. */
export class SocketSession implements Link {
  readonly name = 'sockjs'
  readonly #socket: Link
  #receiver: LinkReceiver | undefined
  #fault: Error | undefined

  constructor(socket: Link) {
    this.#socket = socket
  }

  get heldBytes(): number {
    return this.#socket.heldBytes ?? 0
  }

  pause(held: boolean): void {
    this.#socket.pause?.(held)
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#socket.start({
      message: (frame) => this.#read(toText(frame)),
      alive: (bytes) => receiver.alive?.(bytes),
      drain: () => receiver.drain(),
      close: (error) => receiver.close(this.#fault ?? error),
    })
    this.#socket.send(OPEN_FRAME)
  }

  send(message: Uint8Array | string): boolean {
    return this.#socket.send(`a${JSON.stringify([message])}`)
  }

  close(fault?: LinkFault, reason?: string): void {
    if (!fault) this.#socket.send(closeFrame(reason))
    this.#socket.close(fault, reason)
  }

  limit(bytes: number): void {
    this.#socket.limit?.(bytes)
  }

  #read(frame: string): void {
    if (this.#fault || !frame) return
    let messages: string[] = []
    try {
      messages = parseMessages(frame)
    } catch (thrown) {
      this.#fault = frameFault(thrown)
      closeOver(this.#fault, this.#socket)
    }
    for (const message of messages) this.#receiver?.message(message)
  }
}
