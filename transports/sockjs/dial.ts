import type { Link, LinkFault, LinkReceiver } from '../../src/link/link.js'
import { randomHex } from '../../src/util/bytes.js'
import { ClosedByServer, FramedLink } from './frames.js'
import { PollingClientLink, type Post } from './polling-client.js'
import { TextOnlyLink } from './text-only.js'

/** Tries each dial mode in turn, until one of them delivers a message. */
class FallbackLink implements Link {
  #link: Link
  /** Messages sent before any mode has worked, kept to be sent again over the next. */
  #sent: (Uint8Array | string)[] | undefined = []
  #limit: number | undefined
  #firstError: Error | undefined

  constructor(
    readonly modes: (() => Link)[],
    readonly worthAnotherWay: (error: Error | undefined) => boolean,
  ) {
    this.#link = (modes.shift() as () => Link)()
  }

  get name(): string {
    return this.#link.name
  }

  start(receiver: LinkReceiver): void {
    this.#link.start({
      message: (message) => {
        this.#sent = undefined
        receiver.message(message)
      },
      alive: () => receiver.alive?.(),
      drain: () => receiver.drain(),
      close: (error) => {
        const sent = this.#sent
        const next = sent && this.worthAnotherWay(error) && this.modes.shift()
        this.#firstError ??= error
        // A server that gave a reason has been reached.
        if (error instanceof ClosedByServer) return receiver.close(error)
        if (!next) return receiver.close(sent ? this.#firstError : error)
        this.#link = next()
        if (this.#limit) this.limit(this.#limit)
        this.start(receiver)
        for (const message of sent) this.#link.send(message)
      },
    })
  }

  send(message: Uint8Array | string): boolean {
    if (this.modes.length) this.#sent?.push(message)
    return this.#link.send(message)
  }

  close(fault?: LinkFault): void {
    this.modes.length = 0
    this.#link.close(fault)
  }

  limit(bytes: number): void {
    this.#limit = bytes
    this.#link.limit?.(bytes)
  }
}

/** A plain WebSocket, SockJS over a WebSocket, and SockJS over polling. */
export type DialMode = 'plain' | 'sockjs' | 'polling'

/** Go kites and rope servers speak only SockJS, and nothing in their address says so. */
export const DIAL_MODES: readonly DialMode[] = ['plain', 'sockjs', 'polling']

/** What a platform dials with. */
interface Means {
  openSocket(url: string): Link
  post: Post
  /** Whether to try the next mode after this failure. */
  declined(error: Error | undefined): boolean
}

/** Dials a `ws://` or `wss://` address with the first of these modes that works. */
export function dialInTurn(url: string, modes: readonly DialMode[], { openSocket, post, declined }: Means): Link {
  /** Gives the addresses of a new session, which keep the query. */
  const session = (base: string): ((action: string) => string) => {
    const id = randomHex(10)
    return (action) => base.replace(/\/*(\?.*)?$/, (_, query = '') => `/000/${id}/${action}${query}`)
  }
  const sockjs = (inner: Link): Link => new TextOnlyLink(new FramedLink(inner))
  const open: Record<DialMode, () => Link> = {
    plain: () => openSocket(url),
    sockjs: () => sockjs(openSocket(session(url)('websocket'))),
    polling: () => sockjs(new PollingClientLink(session(url.replace(/^ws/, 'http')), post)),
  }
  return new FallbackLink(
    modes.map((mode) => open[mode]),
    declined,
  )
}
