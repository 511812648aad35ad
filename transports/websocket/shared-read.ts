// Node makes a new buffer of 64 KiB for each read, and passes it through a stream. Both cost more than a small message.

import type { OnReadOpts, Socket } from 'node:net'
import { copy } from '../../src/link/bytes.js'

let scratch: Buffer | undefined

/** The `onread` option of a socket that goes on giving `data` events, and reads into the buffer that all such share. */
export function sharedRead(): OnReadOpts {
  scratch ??= Buffer.allocUnsafeSlow(256 * 1024)
  return { buffer: scratch, callback: pass }
}

function pass(this: Socket, size: number, buffer: Uint8Array): boolean {
  const chunk = copy(buffer.subarray(0, size))
  if (!this.readableFlowing || this.readableLength) return this.push(chunk)
  this.emit('data', chunk)
  return true
}
