import type { Agent, ClientRequest, IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { WebSocket } from 'ws'
import { extended } from '../../src/link/extended.js'
import {
  HIGH_WATER,
  type Link,
  type LinkFault,
  type LinkReceiver,
  LinkRefused,
  MAX_LINK_MESSAGE,
  oversize,
} from '../../src/link/link.js'
import { noop, soon } from '../../src/link/time.js'
import type { DialOptions } from '../../src/link/transport.js'
import { linkError } from '../../src/link/untraced.js'
import { expectLargeMessages } from '../allocator.js'
import { alreadyClosed, destroyWhenStalled, linger, putOffEnd } from '../closing.js'
import { explain } from '../socket-errors.js'
import { type Framer, writeMasked } from './masked-write.js'
import { sharedRead } from './shared-read.js'
import { payloadOf, writeSmall } from './small-frames.js'

const CLOSE_CODES = { malformed: 1002, tooLarge: 1009, dead: 1008 }
/** A close frame holds 123 bytes of text. */
const MAX_REASON = 123
/** What `ws` takes to keep one chunk or fragment of a message, however short. */
const PIECE_BYTES = 256
/** An end that has sent no more than this is unlikely to be sending still. */
const QUIET_BYTES = 16 * 1024

/** `ws` has no public way to see or change these. Without `_sender` it is only slower. For the rest, tests would fail. */
interface Innards {
  _socket?: Socket | null
  _sender?: { constructor: { frame?: Framer } } | null
  _receiver?: {
    _maxPayload: number
    _bufferedBytes: number
    _messageLength: number
    _buffers: unknown[]
    _fragments: unknown[]
    /** Both are 0 between messages. */
    _state: number
    _fragmented: number
    write(chunk: Buffer): boolean
  } | null
}

/** `ws` closes on an oversize message by itself, with no reason. This gives one. */
export class ExplainingWebSocket extends WebSocket {
  override close(code?: number, reason?: string | Buffer): void {
    const limit = Number((this as Innards)._receiver?._maxPayload)
    super.close(code, reason ?? (code === CLOSE_CODES.tooLarge ? oversize(limit).message : undefined))
  }
}

const BINARY = { binary: true }
const TEXT = { binary: false }

/** The server answered the upgrade as a plain HTTP request. */
export class UpgradeDeclined extends Error {}

/** A link over a socket of the `ws` package. */
export class NodeWebSocketLink implements Link {
  readonly name = 'websocket'
  readonly callsMethods = true
  readonly #socket: WebSocket
  readonly #side: 'accepted' | 'dialled' | 'foreign'
  #receiver: LinkReceiver | undefined
  /** Messages sent before the socket opened. */
  #early: (Uint8Array | string)[] | undefined
  #error: Error | undefined
  #limit = 0
  #lingers = false
  #cancelDestroy: (() => void) | undefined

  /** A socket that we accepted or dialled does not compress, so frames can be written past it. */
  constructor(socket: WebSocket, side: 'accepted' | 'dialled' | 'foreign' = 'foreign') {
    this.#side = side
    if (socket.readyState > WebSocket.OPEN) throw alreadyClosed('WebSocket')
    this.#socket = socket
    socket.on('error', (error) => {
      const tooLong = (error as NodeJS.ErrnoException).code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
      this.#error ??= tooLong ? oversize(this.#limit || MAX_LINK_MESSAGE) : explain(error)
      // After a protocol error `ws` would wait 30 s for the other end to close.
      this.#destroyLater()
    })
  }

  get heldBytes(): number {
    const { _receiver: parser } = this.#socket as Innards
    const pieces = parser ? parser._buffers.length + parser._fragments.length : 0
    return (
      this.#socket.bufferedAmount + PIECE_BYTES * pieces + (parser ? parser._bufferedBytes + parser._messageLength : 0)
    )
  }

  get peerAddress(): string | undefined {
    return (this.#socket as Innards)._socket?.remoteAddress
  }

  holdBack(held: boolean): void {
    if (held) this.#socket.pause()
    else this.#socket.resume()
  }

  start(receiver: LinkReceiver): void {
    const socket = this.#socket
    this.#receiver = receiver
    this.#early = socket.readyState === WebSocket.CONNECTING ? [] : undefined
    if (socket.readyState === WebSocket.CLOSED) soon(() => this.#end(1000))
    socket.binaryType = 'nodebuffer'
    socket.on('message', (data: Buffer, binary) => {
      expectLargeMessages(data.length)
      receiver.message(binary === false ? data.toString() : data)
    })
    socket.on('close', (code, reason) => this.#end(code, reason))
    this.#followBytes()
    const { _socket: raw } = socket as Innards
    if (raw && this.#side === 'accepted') putOffEnd(raw, true)
    if (!this.#early) return
    socket.on('unexpected-response', (_, response) => this.#declined(response))
    socket.once('open', () => {
      const early = this.#early ?? []
      this.#early = undefined
      this.#followBytes()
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
    const raw = room && this.#side !== 'foreign' && (socket as Innards)._socket
    if (typeof message === 'string' || !raw || !this.#writePast(raw, message))
      socket.send(message, typeof message === 'string' ? TEXT : BINARY, room ? undefined : () => this.#written())
    return room
  }

  close(fault?: LinkFault, reason?: string): void {
    const socket = this.#socket
    if (this.#lingers) return
    // The end of a reason names the limit.
    const text = reason?.replace(/[^ -~]/g, '?').slice(-MAX_REASON)
    if (!this.#early && (fault !== 'dead' || text)) socket.close(fault ? CLOSE_CODES[fault] : 1000, text)
    if (fault === 'dead' && text && this.#leaveToLinger()) return
    if (fault === 'dead' || this.#early) socket.terminate()
    else this.#destroyLater()
  }

  limit(bytes: number): void {
    const { _receiver: parser } = this.#socket as Innards
    if (parser) parser._maxPayload = bytes
    this.#limit = bytes
  }

  /** Ends the link at once, but leaves a client that may be sending the time to read why. No more is read from it. */
  #leaveToLinger(): boolean {
    const { _socket: raw, _receiver: parser } = this.#socket as Innards
    if (!raw || !parser || this.#side !== 'accepted' || this.#socket.bufferedAmount) return false
    if (raw.bytesRead <= QUIET_BYTES || !linger(raw)) return false
    this.#lingers = true
    parser.write = () => false
    soon(() => {
      parser._buffers.length = parser._fragments.length = 0
      this.#end(1006)
    })
    return true
  }

  #end(code: number, reason?: Buffer): void {
    const receiver = this.#receiver
    this.#receiver = undefined
    this.#cancelDestroy?.()
    const normal = code === 1000 || code === 1005
    receiver?.close(
      this.#error ??
        (normal
          ? undefined
          : linkError(`the WebSocket closed with code ${code}${reason?.length ? `: ${reason}` : ''}`)),
    )
  }

  /** Returns false if it leaves the message to `ws`. */
  #writePast(raw: Socket, message: Uint8Array): boolean {
    const masked = this.#side === 'dialled'
    if (writeSmall(raw, message, masked)) return true
    // Over TLS a write is never done at once.
    const framer = masked && !('encrypted' in raw) && (this.#socket as Innards)._sender?.constructor.frame
    if (framer) writeMasked(raw, message, framer)
    return !!framer
  }

  /** Sees each chunk before `ws` does. Most are one small message, which needs none of its machinery. */
  #followBytes(): void {
    const { _receiver: parser } = this.#socket as Innards
    if (!parser) return
    const parse = parser.write
    parser.write = (chunk) => {
      const between = parser._bufferedBytes === 0 && parser._state === 0 && parser._fragmented === 0
      const ours = between && this.#side !== 'foreign' && this.#socket.readyState === WebSocket.OPEN
      const message = ours && chunk.length <= parser._maxPayload && payloadOf(chunk, this.#side === 'accepted')
      if (message) this.#receiver?.message(message)
      const room = !!message || parse.call(parser, chunk)
      // A chunk that left nothing over has been reported as its messages.
      if (!message && (parser._bufferedBytes || parser._fragments.length))
        this.#receiver?.alive?.(chunk.length + PIECE_BYTES)
      return room
    }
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

export function dialWebSocket(url: string, { tls, headers, agent, unref }: DialOptions): Link {
  const finishRequest = (request: ClientRequest): unknown =>
    request.on('socket', (socket) => unref && socket.unref()).end()
  const options = {
    finishRequest,
    perMessageDeflate: false,
    maxPayload: MAX_LINK_MESSAGE,
    ...(headers && { headers }),
    ...(agent ? { agent: agent as Agent } : { onread: sharedRead() }),
  }
  return new NodeWebSocketLink(new WebSocket(url, extended(tls, options)), 'dialled')
}
