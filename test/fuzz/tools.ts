import { KiteError } from '../../src/wire/error.js'
import { resolveLimits } from '../../src/wire/limits.js'

export const limits = resolveLimits({ messageBytes: 65536 })

export function refusedCleanly(run, isClean = (error) => error instanceof KiteError) {
  try {
    run()
  } catch (error) {
    if (!isClean(error)) throw error
  }
}

export function inPieces(bytes, random, push) {
  for (let at = 0, size = 0; at < bytes.length; at += size) {
    size = 1 + random(40)
    push(bytes.subarray(at, at + size))
  }
}

export function stubLink() {
  const link = { name: 'fuzz', send: () => true, close() {}, start: (receiver) => Object.assign(link, { receiver }) }
  return Object.assign(link, { inner: link })
}

/** The layers close on any exception, so one that is not of ours shows as the cause of the end. */
export function checkEnd(error) {
  if (error?.cause instanceof Error && !(error.cause instanceof KiteError) && error.isLocal) throw error.cause
}
