import type { Agent, ClientRequest, IncomingMessage } from 'node:http'
import type { Socket } from 'node:net'
import { WebSocket } from 'ws'
import {
  HIGH_WATER,
  LINK_LIMIT,
  type Link,
  type LinkFault,
  LinkOverflow,
  type LinkReceiver,
  LinkRefused,
  MAX_LINK_MESSAGE,
  oversize,
} from '../../src/link/link.js'
import type { DialOptions } from '../../src/link/transport.js'
import { noop, soon } from '../../src/util/time.js'
import { alreadyClosed, destroyWhenStalled, linger } from '../closing.js'
import { explain } from '../socket-errors.js'
import { IncomingSize } from './incoming-size.js'

const CLOSE_CODES = { malformed: 1002, tooLarge: 1009, dead: 1008 }
/** A close frame holds 123 bytes of text. */
const MAX_REASON = 123
/** An end that has sent no more than this is unlikely to be sending still. */
const QUIET_BYTES = 16 * 1024

/**
 * For the sockets that we make. The link caps their messages, as the cap changes with the dialect and the login.
 * Bun has a `ws` of its own, whose bytes cannot be watched, so there the socket keeps a fixed cap.
 */
export const SOCKET_OPTIONS = { perMessageDeflate: false, maxPayload: process.versions.bun ? MAX_LINK_MESSAGE : 0 }

const BINARY = { binary: true }
const TEXT = { binary: false }

/** The server answered the upgrade as a plain HTTP request. */
export class UpgradeDeclined extends Error {}

/** A link over a socket of the `ws` package. */
export class NodeWebSocketLink implements Link {
  readonly name = 'websocket'
  readonly #socket: WebSocket
  readonly #accepted: boolean
  readonly #incoming = new IncomingSize()
  /** The connection under the WebSocket. Unknown for one that was already open when the application handed it over. */
  #raw: Socket | undefined
  #receiver: LinkReceiver | undefined
  /** Messages sent before the socket opened. */
  #early: (Uint8Array | string)[] | undefined
  #error: Error | undefined
  #limit = MAX_LINK_MESSAGE
  /** Set once whatever else arrives is thrown away. */
  #discarding = false
  #cancelDestroy: (() => void) | undefined

  /** `accepted` is the connection that a server has just upgraded, and of which nothing has been read since. */
  constructor(socket: WebSocket, accepted?: Socket) {
    if (socket.readyState > WebSocket.OPEN) throw alreadyClosed('WebSocket')
    this.#socket = socket
    this.#accepted = !!accepted
    if (accepted) this.#watch(accepted)
    else socket.once('upgrade', ({ socket: raw }) => socket.prependOnceListener('open', () => this.#watch(raw)))
    socket.on('error', (error) => {
      const tooLong = (error as NodeJS.ErrnoException).code === 'WS_ERR_UNSUPPORTED_MESSAGE_LENGTH'
      this.#error ??= tooLong
        ? new LinkOverflow("a message is over the socket's maxPayload", LINK_LIMIT)
        : explain(error)
      // After a protocol error `ws` would wait 30 s for the other end to close.
      this.#destroyLater()
    })
  }

  get heldBytes(): number {
    return this.#socket.bufferedAmount + this.#incoming.heldBytes
  }

  get peerAddress(): string | undefined {
    return this.#raw?.remoteAddress
  }

  pause(held: boolean): void {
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
      if (data.length > this.#limit) this.#refuseOversize()
      if (!this.#discarding) receiver.message(binary === false ? data.toString() : data)
    })
    socket.on('close', (code, reason) => this.#end(code, reason))
    if (!this.#early) return
    socket.on('unexpected-response', (_, response) => this.#declined(response))
    socket.once('open', () => {
      const early = this.#early ?? []
      this.#early = undefined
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
    const room = socket.bufferedAmount + message.length < HIGH_WATER
    socket.send(message, typeof message === 'string' ? TEXT : BINARY, room ? undefined : () => this.#written())
    return room
  }

  close(fault?: LinkFault, reason?: string): void {
    const socket = this.#socket
    if (this.#discarding) return
    // A long reason is cut at the front, as its end names the limit.
    const text = reason?.replace(/[^ -~]/g, '?').slice(-MAX_REASON)
    if (!this.#early && (fault !== 'dead' || text)) socket.close(fault ? CLOSE_CODES[fault] : 1000, text)
    if (fault === 'dead' && text && this.#leaveToLinger()) return
    if (fault === 'dead' || this.#early) socket.terminate()
    else this.#destroyLater()
  }

  limit(bytes: number): void {
    this.#limit = bytes
  }

  /** This listener comes after that of `ws`, so the messages that a chunk completes have been delivered by then. */
  #watch(raw: Socket): void {
    const incoming = this.#incoming
    this.#raw = raw.on('data', (chunk: Buffer) => {
      if (this.#discarding) return
      const before = incoming.heldBytes
      incoming.push(chunk)
      if (incoming.announced > this.#limit) this.#refuseOversize()
      else if (incoming.heldBytes) this.#receiver?.alive?.(Math.max(incoming.heldBytes - before, 0))
    })
  }

  #refuseOversize(): void {
    if (this.#discarding) return
    this.#error ??= oversize(this.#limit)
    this.close('tooLarge', this.#error.message)
    this.#discardInput()
    this.#raw?.end()
  }

  /** Goes on reading, but keeps nothing. A socket that is closed with bytes unread is reset, and the reason is lost. */
  #discardInput(): void {
    this.#discarding = true
    this.#raw?.removeAllListeners('data').on('data', noop).resume()
  }

  /**
   * Ends the link at once, but keeps the socket open briefly, so that a client that is still sending can read the close
   * reason.
   */
  #leaveToLinger(): boolean {
    const raw = this.#raw
    if (!raw || !this.#accepted || this.#socket.bufferedAmount) return false
    if (raw.bytesRead <= QUIET_BYTES || !linger(raw, this.#incoming.heldBytes)) return false
    this.#discardInput()
    soon(() => this.#end(1006))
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
          : new Error(`the WebSocket closed with code ${code}${reason?.length ? `: ${reason}` : ''}`)),
    )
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
    ...tls,
    ...SOCKET_OPTIONS,
    finishRequest,
    ...(headers && { headers }),
    ...(agent && { agent: agent as Agent }),
  }
  return new NodeWebSocketLink(new WebSocket(url, options))
}
