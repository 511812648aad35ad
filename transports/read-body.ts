import type { IncomingMessage } from 'node:http'

/** Reads a request's body. Gives undefined, and keeps none of it, as soon as it is over the limit. */
export function readBody(request: IncomingMessage, limit: number): Promise<Buffer | undefined> {
  return new Promise((resolve, reject) => {
    let body = Buffer.alloc(0)
    let size = 0
    if (Number(request.headers['content-length']) > limit) return resolve(undefined)
    request.on('data', (chunk: Buffer) => {
      const at = size
      size += chunk.length
      if (size > limit) return resolve(undefined)
      // Grown by doubling: a list of chunks would cost far more than its bytes if they came one at a time.
      if (size > body.length) body = Buffer.concat([body.subarray(0, at)], Math.min(2 * size, limit))
      body.set(chunk, at)
    })
    request.on('end', () => resolve(body.subarray(0, size))).on('error', reject)
  })
}
