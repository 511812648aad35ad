import type { OptionKind } from '../kite/check-options.js'
import { checkOptions, each } from '../kite/check-options.js'
import { decodeBudget, isLimit, type Limits, resolveLimits } from '../wire/limits.js'
import type { UserLimits } from './account.js'
import { DEFAULT_USER_LIMITS } from './account.js'

/** The caps of a listener as a whole, from its options and the size of the heap. */
export interface ListenerLimits {
  readonly maxBufferedBytes: number
  /** The part of that which is for those who have not logged in. */
  readonly pendingLoginBytes: number
  readonly maxHandshakes: number
  readonly maxConnections: number
  readonly perUser: UserLimits
  /** The listener's `limits`, with `decodedBytes` worked out. */
  readonly limits: Limits
}

/** The options of a listener that limit it as a whole. */
export interface LimitOptions {
  /** Sessions at once. Default 100,000. */
  maxConnections?: number
  /** Sockets and links that have not logged in. Default 10,000, or fewer under a small `maxBufferedBytes`. */
  maxHandshakes?: number
  /** All the memory that it holds for others. Default: a third of the heap limit. */
  maxBufferedBytes?: number
  /** Caps for all the connections of one user. */
  perUser?: Partial<UserLimits>
}

export const LIMIT: OptionKind = ['a number, 1 or more', isLimit]

function toUserLimits(given: Partial<UserLimits> = {}): UserLimits {
  checkOptions(given, each(Object.keys(DEFAULT_USER_LIMITS).join(' '), LIMIT), 'perUser.')
  return { ...DEFAULT_USER_LIMITS, ...Object.fromEntries(Object.entries(given).filter(([, value]) => value)) }
}

export function toListenerLimits(
  options: LimitOptions & { limits?: Partial<Limits> },
  heapLimit: number,
): ListenerLimits {
  const limits = resolveLimits(options.limits)
  // The rest of the heap is for the program itself, for the message being decoded, and for garbage.
  const fromHeap = Math.max(heapLimit / 3, 5 * limits.messageBytes)
  const maxBufferedBytes = options.maxBufferedBytes ?? Math.floor(fromHeap)
  const quarter = Math.ceil(maxBufferedBytes / 4)
  return {
    maxBufferedBytes,
    pendingLoginBytes: quarter,
    maxHandshakes: options.maxHandshakes ?? Math.min(Math.ceil(quarter / 16_384), 10_000),
    maxConnections: options.maxConnections ?? 100_000,
    perUser: toUserLimits(options.perUser),
    limits: { ...limits, decodedBytes: limits.decodedBytes ?? Math.min(decodeBudget(limits), quarter) },
  }
}
