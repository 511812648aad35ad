import type { IncomingMessage } from 'node:http'
import type { ReadOptions } from '../src/link/site.js'

/** Reads a request's body. Gives undefined, and keeps none of it, as soon as it is over the limit. */
export function readBody(
  request: IncomingMessage,
  limit: number,
  { signal, grew }: ReadOptions = {},
): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    let body = Buffer.alloc(0)
    let size = 0
    const most = Number(request.headers['content-length'] ?? limit)
    const drop = (): void => {
      request.off('data', take).resume()
      signal?.removeEventListener('abort', abort)
      body = Buffer.alloc(0)
    }
    const abort = (): void => {
      reject(signal?.reason)
      drop()
    }
    const take = (chunk: Buffer): void => {
      const [at, room] = [size, body.length]
      size += chunk.length
      if (size > limit) {
        resolve(undefined)
        drop()
        return
      }
      // Grown by doubling: a list of chunks would cost far more than its bytes if they came one at a time.
      if (size > room) {
        const grown = Buffer.allocUnsafeSlow(Math.min(2 * size, Math.max(size, most)))
        body.copy(grown, 0, 0, at)
        body = grown
      }
      body.set(chunk, at)
      grew?.(body.length - room)
    }
    signal?.throwIfAborted()
    if (most > limit) return resolve(undefined)
    signal?.addEventListener('abort', abort)
    request.on('data', take).on('error', reject)
    request.on('end', () => {
      resolve(body.subarray(0, size))
      drop()
    })
  })
}
