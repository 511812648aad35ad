import type { IncomingMessage } from 'node:http'
import { WebSocket } from 'ws'
import {
  HIGH_WATER,
  type Link,
  type LinkFault,
  type LinkReceiver,
  LinkRefused,
  MAX_LINK_MESSAGE,
} from '../../src/link/link.js'
import { noop, soon } from '../../src/link/time.js'
import type { DialOptions } from '../../src/link/transport.js'
import { expectLargeMessages } from '../allocator.js'
import { alreadyClosed, destroyWhenStalled } from '../closing.js'
import { explain } from '../socket-errors.js'

const CLOSE_CODES = { malformed: 1002, tooLarge: 1009 }
const BINARY = { binary: true }
const TEXT = { binary: false }

/** The server answered the upgrade as a plain HTTP request. */
export class UpgradeDeclined extends Error {}

/** A link over a socket of the `ws` package. */
export class NodeWebSocketLink implements Link {
  readonly name = 'websocket'
  readonly #socket: WebSocket
  #receiver: LinkReceiver | undefined
  /** Messages sent before the socket opened. */
  #early: (Uint8Array | string)[] | undefined
  #error: Error | undefined
  #limit = 0
  #cancelDestroy: (() => void) | undefined

  constructor(socket: WebSocket) {
    if (socket.readyState > WebSocket.OPEN) throw alreadyClosed('WebSocket')
    this.#socket = socket
    socket.on('error', (error) => {
      this.#error ??= explain(error)
      // After a protocol error `ws` would wait 30 s for the other end to close.
      this.#destroyLater()
    })
  }

  start(receiver: LinkReceiver): void {
    const socket = this.#socket
    this.#receiver = receiver
    this.#early = socket.readyState === WebSocket.CONNECTING ? [] : undefined
    if (socket.readyState === WebSocket.CLOSED) soon(() => receiver.close(this.#error))
    socket.binaryType = 'nodebuffer'
    socket.on('message', (data: Buffer, binary) => {
      expectLargeMessages(data.length)
      receiver.message(binary === false ? data.toString() : data)
    })
    socket.on('close', (code) => {
      this.#receiver = undefined
      this.#cancelDestroy?.()
      receiver.close(
        this.#error ??
          (code === 1000 || code === 1005 ? undefined : new Error(`the WebSocket closed with code ${code}`)),
      )
    })
    if (!this.#early) return
    socket.on('unexpected-response', (_, response) => this.#declined(response))
    socket.once('open', () => {
      const early = this.#early ?? []
      this.#early = undefined
      if (this.#limit) this.limit(this.#limit)
      if (early.map((message) => this.send(message)).every(Boolean)) receiver.drain()
    })
  }

  send(message: Uint8Array | string): boolean {
    const socket = this.#socket
    if (this.#early) {
      this.#early.push(message)
      return false
    }
    if (socket.readyState !== WebSocket.OPEN) return false
    expectLargeMessages(message.length)
    const room = socket.bufferedAmount + message.length < HIGH_WATER
    socket.send(message, typeof message === 'string' ? TEXT : BINARY, room ? undefined : () => this.#written())
    return room
  }

  close(fault?: LinkFault): void {
    const socket = this.#socket
    if (fault === 'dead' || this.#early) socket.terminate()
    else {
      socket.close(fault ? CLOSE_CODES[fault] : 1000)
      this.#destroyLater()
    }
  }

  limit(bytes: number): void {
    // `ws` has no public way to change `maxPayload` on an open socket. A test fails if this one stops working.
    const { _receiver: parser } = this.#socket as { _receiver?: { _maxPayload: number } }
    if (parser) parser._maxPayload = bytes
    this.#limit = bytes
  }

  #written(): void {
    if (this.#socket.bufferedAmount < HIGH_WATER) this.#receiver?.drain()
  }

  #destroyLater(): void {
    const socket = this.#socket
    if (socket.readyState !== WebSocket.CLOSED && !this.#early)
      this.#cancelDestroy ??= destroyWhenStalled(
        () => socket.bufferedAmount,
        () => socket.terminate(),
      )
  }

  #declined(response: IncomingMessage): void {
    const status = response.statusCode ?? 0
    const Failure = status === 401 || status === 403 ? LinkRefused : status < 500 ? UpgradeDeclined : Error
    const finish = (body?: Buffer): void => {
      const plain = body && response.headers['content-type']?.startsWith('text/plain')
      const detail = plain ? ` (${body.toString('utf8', 0, 300).trim()})` : ''
      this.#error ??= new Failure(`the server answered HTTP ${status} ${response.statusMessage}${detail}`)
      this.#socket.terminate()
    }
    response.on('error', noop).once('data', finish).once('close', finish)
  }
}

export function dialWebSocket(url: string, { tls }: DialOptions): Link {
  return new NodeWebSocketLink(new WebSocket(url, { ...tls, perMessageDeflate: false, maxPayload: MAX_LINK_MESSAGE }))
}
