import type { Invocation } from '../calls/invocation.js'
import { keepNewest } from '../util/keep-newest.js'
import { type Identity, type KiteInfo, tenantOf } from '../wire/description.js'

/** What one method has done. Times run from a call's arrival to its answer, or the end of its stream. */
export interface MethodStats {
  /** Calls that have finished. */
  calls: number
  /** Those that failed. */
  errors: number
  /** Their times, added up. */
  totalMs: number
  /** The longest. */
  maxMs: number
}

/** The calls of one method that finished in the `BUCKET_MS` before `end`, on the `performance.now()` clock. */
export interface Bucket extends MethodStats {
  end: number
}

export const BUCKET_MS = 10_000
export const BUCKETS = 30
/** The most methods, and the most callers, that a kite reports. */
export const MAX_REPORTED = 100

/** The calls that came over one connection. It does not refer to the connection, and so may outlive it. */
export interface CallerStats {
  id: string
  name: string
  user: string | undefined
  tenant: string | undefined
  calls: number
  /** The latest call's method, and its arrival on the `performance.now()` clock. */
  method: string
  at: number
  /** When it was last put among the recent callers. */
  listedAt: number
}

export interface CountedCaller {
  readonly info: KiteInfo
  callerStats: CallerStats | undefined
  identityOf(invocation: Invocation): Identity | undefined
}

export const sumOf = (buckets: readonly MethodStats[]): MethodStats =>
  buckets.reduce(
    (sum, { calls, errors, totalMs, maxMs }) => ({
      calls: sum.calls + calls,
      errors: sum.errors + errors,
      totalMs: sum.totalMs + totalMs,
      maxMs: Math.max(sum.maxMs, maxMs),
    }),
    { calls: 0, errors: 0, totalMs: 0, maxMs: 0 },
  )

/**
 * Counts a finished call in a method's buckets, which are newest first. Only a call opens a bucket, so there is no timer.
 * The one after the newest `BUCKETS` takes in all that is older, so together they always hold the method's totals.
 */
export function countCall(buckets: Bucket[], invocation: Invocation): void {
  const now = performance.now()
  const ms = now - invocation.arrived
  let bucket = buckets[0]
  if (!bucket || now >= bucket.end) {
    if (buckets.length > BUCKETS) buckets.push({ ...sumOf(buckets.splice(-2)), end: -Infinity })
    bucket = { ...sumOf([]), end: (Math.floor(now / BUCKET_MS) + 1) * BUCKET_MS }
    buckets.unshift(bucket)
  }
  bucket.calls++
  bucket.totalMs += ms
  if (ms > bucket.maxMs) bucket.maxMs = ms
  if (invocation.failed) bucket.errors++
}

/** Counts an arriving call for its caller. `recent` is touched once in `BUCKET_MS` for each caller, and not for each call. */
export function countCaller(
  recent: Map<string, CallerStats>,
  caller: CountedCaller,
  method: string,
  invocation: Invocation,
): void {
  const at = invocation.arrived
  let stats = caller.callerStats
  if (!stats || at - stats.listedAt >= BUCKET_MS) {
    const { id, name } = caller.info
    const identity = caller.identityOf(invocation)
    const calls = stats?.calls ?? 0
    stats = { id, name, user: identity?.username, tenant: tenantOf(identity), calls, method, at, listedAt: at }
    caller.callerStats = stats
    recent.delete(id)
    keepNewest(recent.set(id, stats), MAX_REPORTED)
  }
  stats.calls++
  stats.method = method
  stats.at = at
}
