import type { IncomingMessage, ServerResponse } from 'node:http'
import type { Link, LinkOverflow } from './link.js'
import type { ListenOptions } from './transport.js'

/** Something that has reached a listener, and has not logged in. */
export interface Guest {
  readonly peerAddress: string | undefined
  /** About how much memory it takes. */
  readonly heldBytes: number
  evict(reason: Error): void
}

/** Where guests wait. Each is evicted when its time is up, or to make room. */
export interface WaitingRoom {
  /** Starts a guest's time, afresh if it was there already. */
  enter(guest: Guest & { readonly mayHold: number }): void
  /** Takes a guest in, with no limit on its time. */
  stay(guest: Guest): void
  leave(guest: Guest): void
  /** Runs a task that makes a link: at once, or in its turn if many came together. */
  inTurn(task: () => unknown): Promise<unknown>
  /** Evicts a guest that has passed a cap of its transport. */
  expel(guest: Guest, reason: LinkOverflow): void
}

/** A socket that has been accepted, and is not read yet. */
export interface Knocker {
  readonly peerAddress: string | undefined
  admit(): void
  turnAway(): void
}

/** Where sockets wait before they become guests, if they come faster than they can be served. */
export interface Entrance {
  /** Whether the next socket should wait. */
  readonly crowded: boolean
  /** Told of every socket that is accepted. */
  knock(): void
  join(knocker: Knocker): void
}

/** What a listener serves over HTTP, on a server of its own or on one that it shares. */
export interface Site extends ListenOptions {
  readonly entrance?: Entrance
  readonly lobby?: WaitingRoom
  /** Why this request, which came to a server bound to `boundTo`, must be refused. Undefined lets it through. */
  refuses(request: IncomingMessage, boundTo: string | undefined): string | undefined
  /** Takes a link that came with this request. */
  accept(link: Link, request?: IncomingMessage): void
  /** Told what a page threw. */
  failed(thrown: unknown): void
  /** Finds what answers a plain request. `path` is relative to where the listener is mounted. */
  route(path: string, shared: boolean): Page | undefined
}

/** `excuse` takes the request's socket out of the lobby until it is answered, for a page that accounts for it itself. */
export type Page = (request: IncomingMessage, response: ServerResponse, excuse: () => void) => void | Promise<void>

export interface ReadOptions {
  /** Drops what has been read, and rejects. */
  signal?: AbortSignal
  /** Told of each rise in the memory that the body takes. */
  grew?(bytes: number): void
  /** Told of each chunk. Reading waits for a promise that it gives. */
  took?(bytes: number): Promise<void> | undefined
}

/** Reads a request's body, or gives undefined if it is over the limit. */
export type ReadBody = (
  request: IncomingMessage,
  limit: number,
  options?: ReadOptions,
) => Promise<Uint8Array | undefined>
