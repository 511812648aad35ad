import type { ServerResponse } from 'node:http'
import type { Server, Socket } from 'node:net'
import { LinkOverflow } from '../src/link/link.js'
import type { Guest, WaitingRoom } from '../src/link/site.js'
import { noop } from '../src/link/time.js'

/** A socket with its TLS or HTTP state, and a request with its response. */
const SOCKET_BYTES = 8 * 1024
const REQUEST_BYTES = 4 * 1024
/** The most that is kept of what a guest sends: under Node's cap on headers, and with the body of a registration. */
const [MAX_HEAD, MAX_KEPT] = [32 * 1024, 160 * 1024]
/** Requests on one socket that wait for their answers. */
const MAX_PIPELINED = 32

/** One socket, for as long as it is no link. It is a guest except while a page accounts for its request. */
class WaitingSocket implements Guest {
  readonly peerAddress: string | undefined
  readonly #socket: Socket
  readonly #lobby: WaitingRoom
  /** Oldest first. */
  readonly #responses = new Set<ServerResponse>()
  #excused = 0
  #readBefore = 0
  /** Answers a request for an upgrade, while that waits for its turn. */
  decline: ((reason: Error) => void) | undefined

  constructor(
    socket: Socket,
    lobby: WaitingRoom,
    /** False for a socket of someone else's server, which is ours only during our requests. */
    readonly ours: boolean,
  ) {
    this.peerAddress = socket.remoteAddress
    this.#socket = socket
    this.#lobby = lobby
  }

  get heldBytes(): number {
    return (
      SOCKET_BYTES +
      REQUEST_BYTES * this.#requests +
      Math.min(2 * (this.#socket.bytesRead - this.#readBefore), MAX_KEPT)
    )
  }

  get mayHold(): number {
    return this.#requests ? MAX_KEPT : MAX_HEAD
  }

  evict(reason: Error): void {
    const [response] = this.#requests === 1 ? this.#responses : []
    if (response && !response.headersSent)
      response
        .writeHead(429, { 'Content-Type': 'text/plain', 'Retry-After': 1, Connection: 'close' })
        .end(reason.message)
    this.decline?.(reason)
    this.#socket.destroy()
  }

  /** Gives the request's `excuse`. */
  serve(response: ServerResponse): () => void {
    let state: 'waiting' | 'excused' | 'answered' = 'waiting'
    if (!this.#responses.size) this.#socket.once('close', this.#closeQueued)
    this.#responses.add(response)
    if (this.#requests === MAX_PIPELINED + 1)
      this.#lobby.expel(this, new LinkOverflow('too many requests wait on one socket', 'pipelinedRequests'))
    else if (!this.#excused && !this.#socket.destroyed) this.#lobby.enter(this)
    response.once('close', () => {
      this.#responses.delete(response)
      if (!this.#requests) this.#socket.off('close', this.#closeQueued)
      const excused = state === 'excused'
      if (excused) this.#excused--
      state = 'answered'
      this.#readBefore = this.#socket.bytesRead
      if (this.#socket.destroyed || this.#excused || !(this.ours || this.#requests)) this.#lobby.leave(this)
      // A socket that has carried a session's or a user's request may idle for as long as it is kept alive.
      else if (excused && !this.#requests) this.#lobby.stay(this)
      else this.#lobby.enter(this)
    })
    return () => {
      if (state !== 'waiting') return
      state = 'excused'
      this.#excused++
      this.#lobby.leave(this)
    }
  }

  get #requests(): number {
    return this.#responses.size
  }

  /** Node tells only the response whose turn it is that the socket has closed. Those behind it would be held for ever. */
  readonly #closeQueued = (): void => {
    for (const response of this.#responses) if (!response.socket) response.destroy().emit('close')
  }
}

const NOWHERE: WaitingRoom = {
  enter() {},
  stay() {},
  leave() {},
  inTurn: async (task) => task(),
  expel: (guest, reason) => guest.evict(reason),
}

type Key = Socket | string

interface Known {
  readonly guest: WaitingSocket
  forget(): void
}

/** A TLS socket is another object than the one under it, and has the same two ends. */
const endsOf = (socket: Socket): Key =>
  socket.remotePort ? `${socket.remoteAddress} ${socket.remotePort} ${socket.localAddress}` : socket

/** Keeps a server's sockets in the lobby: those that say nothing, are slow with TLS or a request, or have no credentials. */
export class WaitingSockets {
  readonly #byKey: Pick<Map<Key, Known>, 'get' | 'delete'> & { set(key: Key, known: Known): unknown }
  readonly #lobby: WaitingRoom
  readonly #keyOf: (socket: Socket) => Key

  /** `server` is given if it is the listener's own, whose every socket then waits from the moment it connects. */
  constructor(lobby: WaitingRoom = NOWHERE, server?: Server) {
    this.#lobby = lobby
    const secure = server && 'setSecureContext' in server
    this.#keyOf = secure ? endsOf : (socket) => socket
    // See `Roster` for what a `Map` would keep.
    this.#byKey = secure ? new Map() : new WeakMap<Socket, Known>()
    server?.on('connection', (socket) => lobby.enter(this.#add(socket, true)))
  }

  /** Gives the request's `excuse`. */
  serve(socket: Socket, response: ServerResponse): () => void {
    return (this.#byKey.get(this.#keyOf(socket))?.guest ?? this.#add(socket, false)).serve(response)
  }

  /** Runs what makes a link for a socket, unless that has closed before its turn. Thousands can ask in one moment. */
  inTurn(socket: Socket, link: () => void, decline?: (reason: Error) => void): Promise<unknown> {
    const known = this.#byKey.get(this.#keyOf(socket))?.guest
    const guest = known ?? this.#add(socket, true)
    guest.decline = decline
    socket.on('error', noop)
    if (!known) this.#lobby.enter(guest)
    return this.#lobby.inTurn(() => {
      if (socket.destroyed) return
      guest.decline = undefined
      socket.off('error', noop)
      link()
    })
  }

  /** The socket has become a link, which waits in its own right. */
  linked(socket: Socket): void {
    this.#byKey.get(this.#keyOf(socket))?.forget()
  }

  #add(socket: Socket, ours: boolean): WaitingSocket {
    const [key, guest] = [this.#keyOf(socket), new WaitingSocket(socket, this.#lobby, ours)]
    const forget = (): void => {
      socket.off('close', forget)
      if (this.#byKey.get(key)?.guest === guest) this.#byKey.delete(key)
      this.#lobby.leave(guest)
    }
    this.#byKey.set(key, { guest, forget })
    socket.on('close', forget)
    return guest
  }
}
