import type { IncomingMessage, ServerResponse } from 'node:http'
import type { ListenOptions } from './transport.js'

/** What a listener serves over HTTP, on a server of its own or on one that it shares. */
export interface Site extends ListenOptions {
  /** Why this request, which came to a server bound to `boundTo`, must be refused. Undefined lets it through. */
  refuses(request: IncomingMessage, boundTo: string | undefined): string | undefined
  /** Finds what answers a plain request. `path` is relative to where the listener is mounted. */
  route(path: string, shared: boolean): Page | undefined
}

export type Page = (request: IncomingMessage, response: ServerResponse, path: string) => void | Promise<void>

/** Reads a request's body, or gives undefined if it is over the limit. */
export type ReadBody = (request: IncomingMessage, limit: number) => Promise<Uint8Array | undefined>
