import { toText } from '../../src/link/bytes.js'
import type { Link, LinkFault, LinkReceiver } from '../../src/link/link.js'
import { closeFrame, closeOver, frameFault, OPEN_FRAME, parseMessages } from './frames.js'
import { LONG_FRAME, parseLongFrame } from './long-frame.js'

/** The server's side of one SockJS session over a WebSocket. */
export class SocketSession implements Link {
  readonly name = 'sockjs'
  readonly #socket: Link
  #receiver: LinkReceiver | undefined
  #fault: Error | undefined
  #heldBack = false
  #closing = false
  /** Set while a long frame is being read: its size, and what the socket had taken in already and reports meanwhile. */
  #reading: { bytes: number; behind: (() => void)[] } | undefined

  constructor(socket: Link) {
    this.#socket = socket
  }

  get heldBytes(): number {
    return (this.#socket.heldBytes ?? 0) + (this.#reading?.bytes ?? 0)
  }

  holdBack(held: boolean): void {
    this.#heldBack = held
    this.#socket.holdBack?.(held || !!this.#reading)
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#socket.start({
      message: (frame) => this.#inOrder(() => this.#read(toText(frame))),
      alive: (bytes) => receiver.alive?.(bytes),
      drain: () => receiver.drain(),
      close: (error) => this.#inOrder(() => receiver.close(this.#fault ?? error)),
    })
    this.#socket.send(OPEN_FRAME)
  }

  send(message: Uint8Array | string): boolean {
    return this.#socket.send(`a${JSON.stringify([message])}`)
  }

  close(fault?: LinkFault, reason?: string): void {
    this.#closing = true
    if (!fault) this.#socket.send(closeFrame(reason))
    this.#socket.close(fault, reason)
  }

  limit(bytes: number): void {
    this.#socket.limit?.(bytes)
  }

  #inOrder(report: () => void): void {
    if (this.#reading) this.#reading.behind.push(report)
    else report()
  }

  #read(frame: string): void {
    if (this.#fault || !frame) return
    if (frame.length > LONG_FRAME) return void this.#readLong(frame)
    let messages: string[] = []
    try {
      messages = parseMessages(frame)
    } catch (thrown) {
      this.#fail(thrown)
    }
    for (const message of messages) this.#receiver?.message(message)
  }

  async #readLong(frame: string): Promise<void> {
    const reading = { bytes: frame.length, behind: [] }
    const grew = (bytes: number): void => {
      reading.bytes += bytes
      this.#receiver?.alive?.(bytes)
    }
    this.#reading = reading
    this.holdBack(this.#heldBack)
    const abandoned = (): boolean => this.#closing
    const messages = await parseLongFrame(frame, { grew, abandoned }).catch((thrown) => this.#fail(thrown))
    this.#reading = undefined
    this.holdBack(this.#heldBack)
    for (const message of messages ?? []) this.#receiver?.message(message)
    for (const report of reading.behind) this.#inOrder(report)
  }

  #fail(thrown: unknown): void {
    this.#fault = frameFault(thrown)
    closeOver(this.#fault, this.#socket)
  }
}
