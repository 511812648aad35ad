import { randomInt } from 'node:crypto'
import type { IncomingMessage, ServerResponse } from 'node:http'
import { type Link, LinkOverflow, oversize } from '../../src/link/link.js'
import type { Page } from '../../src/link/site.js'
import { keepNewest } from '../../src/util/keep-newest.js'
import { readBody } from '../read-body.js'
import { closeFrame, frameFault, parseMessages } from './frames.js'

import { noSession, PollingSession } from './polling-session.js'
import { SocketSession } from './socket-session.js'
import { TextOnlyLink } from './text-only.js'

const SESSION = /\/[^/.]+\/([^/.]{1,128})\/(websocket|xhr|xhr_streaming|xhr_send)$/

/** How long an idle socket is kept. Go fails a request, and its session, if it is closed just as that is sent. */
export const KEEP_ALIVE = 120_000

const MAX_REASONS = 2048

/** Whether this is where a SockJS client opens its WebSocket. */
export const isSockJsSocket = (path: string): boolean => SESSION.exec(path)?.[2] === 'websocket'

export const acceptSockJsSocket = (socket: Link, request: IncomingMessage): Link =>
  new TextOnlyLink(new SocketSession(socket), request.socket.remoteAddress)

/** SockJS's plain HTTP side: its greeting, `info`, and the xhr transports. The Origin has been checked by now. */
export class SockJsPages {
  readonly #sessions = new Map<string, PollingSession>()
  /** Why the latest sessions were closed. A client that was between two polls hears it with its next request. */
  readonly #reasons = new Map<string, string>()

  constructor(readonly accept: (link: Link, request: IncomingMessage) => void) {}

  route(path: string): Page | undefined {
    const [, id, action] = SESSION.exec(path) ?? []
    if (path === '/kite')
      return (_, response) => void response.setHeader('Content-Type', 'text/plain').end('Welcome to SockJS!\n')
    if (!path.endsWith('/info') && (!id || action === 'websocket')) return undefined
    return async (request, response, clearHandshakeTimeout) => {
      const { origin } = request.headers
      // Set on `finish`, to override Node's own keep-alive timeout, which on a shared server may be 5 s.
      response.once('finish', () => request.socket.setTimeout?.(KEEP_ALIVE))
      response.setHeader('Cache-Control', 'no-store').setHeader('Vary', 'Origin')
      if (origin)
        response.setHeader('Access-Control-Allow-Origin', origin).setHeader('Access-Control-Allow-Credentials', 'true')
      if (request.method === 'OPTIONS')
        response
          .writeHead(204, {
            'Access-Control-Allow-Methods': 'GET, POST',
            'Access-Control-Allow-Headers': 'Content-Type',
          })
          .end()
      else if (!id) {
        const info = { websocket: true, origins: ['*:*'], cookie_needed: false, entropy: randomInt(2 ** 32) }
        response.setHeader('Content-Type', 'application/json').end(JSON.stringify(info))
      } else if (request.method !== 'POST') response.writeHead(405, { Allow: 'POST' }).end()
      else if (action === 'xhr_send') await this.#receive(id, request, response, clearHandshakeTimeout)
      else if (this.#poll(id, request, response, action === 'xhr_streaming')) clearHandshakeTimeout()
    }
  }

  /** Returns true if the session has taken the request. */
  #poll(id: string, request: IncomingMessage, response: ServerResponse, streaming: boolean): boolean {
    request.resume()
    response.setHeader('Content-Type', 'application/javascript; charset=UTF-8')
    if (this.#reasons.has(id)) {
      response.end(`${closeFrame(this.#reasons.get(id))}\n`)
      return false
    }
    let session = this.#sessions.get(id)
    if (!session) {
      session = new PollingSession((reason) => this.#ended(id, reason))
      this.#sessions.set(id, session)
      this.accept(new TextOnlyLink(session, request.socket.remoteAddress), request)
    }
    return session.poll(response, streaming)
  }

  #ended(id: string, reason: string | undefined): void {
    this.#sessions.delete(id)
    // The id is a slice of the whole path, which it would keep alive.
    if (reason) keepNewest(this.#reasons.set(structuredClone(id), reason), MAX_REASONS)
  }

  async #receive(
    id: string,
    request: IncomingMessage,
    response: ServerResponse,
    clearHandshakeTimeout: () => void,
  ): Promise<void> {
    const session = this.#sessions.get(id)
    if (!session) return void noSession(response, this.#reasons.get(id))
    clearHandshakeTimeout()
    const grew = session.account(response)
    const frame = (await readBody(request, session.maxBody, { grew }))?.toString()
    // A session that has ended meanwhile has answered its requests.
    if (response.headersSent) return
    let messages: string[]
    try {
      if (frame === undefined) throw oversize(session.maxBody)
      messages = parseMessages(frame)
    } catch (thrown) {
      const fault = frameFault(thrown)
      response.writeHead(fault instanceof LinkOverflow ? 413 : 400, { Connection: 'close' }).end(fault.message)
      return session.fail(fault)
    }
    session.deliver(messages)
    response.writeHead(204, { 'Content-Type': 'text/plain; charset=UTF-8' }).end()
  }
}
