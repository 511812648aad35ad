import type { IncomingMessage, ServerResponse } from 'node:http'
import type { ListenOptions } from './transport.js'

/** What a listener serves over HTTP, on a server of its own or on one that it shares. */
export interface Site extends ListenOptions {
  /** Why this request, which came to a server bound to `boundTo`, must be refused. Undefined lets it through. */
  refuses(request: IncomingMessage, boundTo: string | undefined): string | undefined
  /** Finds what answers a plain request. `path` is relative to where the listener is mounted. */
  route(path: string, shared: boolean): Page | undefined
  /** The largest message that a transport which buffers whole requests may take. */
  readonly messageBytes: number
}

export type Page = (request: IncomingMessage, response: ServerResponse, path: string) => void | Promise<void>
