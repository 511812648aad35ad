import { decodeBudget, isLimit, type Limits, resolveLimits } from '../wire/limits.js'
import type { ListenerOptions } from './options.js'
import { DEFAULT_USER_LIMITS, type UserLimits } from './share.js'

/** The caps of a listener as a whole, from its options and the size of the heap. */
export interface Budget {
  readonly maxBufferedBytes: number
  /** The part of that which is for those who have not logged in. */
  readonly lobbyBytes: number
  readonly maxHandshakes: number
  readonly maxConnections: number
  readonly perUser: UserLimits
  /** The listener's `limits`, with `decodedBytes` worked out. */
  readonly limits: Limits
}

function checked(name: string, value: unknown): number | undefined {
  if (value === undefined || isLimit(value)) return value
  throw new TypeError(`${name} must be a number, 1 or more`)
}

function toUserLimits(given: Partial<UserLimits> = {}): UserLimits {
  const limits = { ...DEFAULT_USER_LIMITS }
  for (const [name, value] of Object.entries(given) as [keyof UserLimits, unknown][]) {
    if (!Object.hasOwn(limits, name))
      throw new TypeError(`Unknown limit "perUser.${name}". The limits are ${Object.keys(limits).join(', ')}`)
    limits[name] = checked(`perUser.${name}`, value) ?? limits[name]
  }
  return limits
}

export function toBudget(options: ListenerOptions, heapLimit: number): Budget {
  const limits = resolveLimits(options.limits)
  // The rest of the heap is for the program itself, for the message being decoded, and for garbage.
  const fromHeap = Math.max(heapLimit / 3, 5 * limits.messageBytes)
  const maxBufferedBytes = options.maxBufferedBytes ?? Math.floor(fromHeap)
  const quarter = Math.ceil(maxBufferedBytes / 4)
  return {
    maxBufferedBytes,
    lobbyBytes: quarter,
    maxHandshakes: options.maxHandshakes ?? Math.min(Math.ceil(quarter / 16_384), 10_000),
    maxConnections: options.maxConnections ?? 100_000,
    perUser: toUserLimits(options.perUser),
    limits: { ...limits, decodedBytes: limits.decodedBytes ?? Math.min(decodeBudget(limits), quarter) },
  }
}
