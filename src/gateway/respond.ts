import { once } from 'node:events'
import type { ServerResponse } from 'node:http'
import { errorToFields, KiteError, type KiteErrorType } from '../wire/error.js'
import { toJson } from '../wire/json-view.js'

const STATUS: Record<KiteErrorType, number> = {
  argumentError: 400,
  authenticationError: 401,
  permissionDenied: 403,
  methodNotFound: 404,
  peerNotFound: 404,
  tooLarge: 413,
  requestLimitError: 429,
  cancelled: 499,
  genericError: 500,
  sendError: 500,
  invalidResponse: 502,
  disconnect: 503,
  timeout: 504,
}

/** A quiet stream gets a comment this often, so that proxies keep it open. */
const KEEP_ALIVE = 15_000

/** Gives the length of the body. */
export function sendJson(response: ServerResponse, status: number, value: unknown): number {
  const body = `${toJson(value)}\n`
  response
    .writeHead(status, { 'Content-Type': 'application/json', 'Content-Length': Buffer.byteLength(body) })
    .end(body)
  return body.length
}

function describeError(thrown: unknown): { error: { type: KiteErrorType } } {
  const { cause: _cause, ...error } = errorToFields(thrown, !(thrown instanceof KiteError) || thrown.mayHaveRun)
  return { error }
}

export function sendError(response: ServerResponse, thrown: unknown, status?: number): void {
  const body = describeError(thrown)
  if (body.error.type === 'authenticationError') response.setHeader('WWW-Authenticate', 'Bearer')
  // The rest of an oversize body is not worth reading.
  if (body.error.type === 'tooLarge') response.setHeader('Connection', 'close')
  sendJson(response, status ?? STATUS[body.error.type], body)
}

/** Sends each item as an event, as fast as the client reads, and then the event `end` or `error`. */
export async function sendEvents(
  response: ServerResponse,
  stream: AsyncIterable<unknown>,
  signal: AbortSignal,
  wrote: (bytes: number) => void,
): Promise<void> {
  response.writeHead(200, { 'Content-Type': 'text/event-stream', 'X-Accel-Buffering': 'no' }).flushHeaders()
  const keepAlive = setInterval(() => response.writableNeedDrain || response.write(':\n\n'), KEEP_ALIVE)
  try {
    for await (const item of stream) {
      const event = `data: ${toJson(item)}\n\n`
      wrote(event.length)
      if (!response.write(event)) await once(response, 'drain', { signal })
    }
    response.end('event: end\ndata: null\n\n')
  } catch (thrown) {
    response.end(`event: error\ndata: ${toJson(describeError(signal.aborted ? signal.reason : thrown))}\n\n`)
  } finally {
    clearInterval(keepAlive)
  }
}
