import { NativeConnection } from '../connection/native-connection.js'
import { ACTIVITY } from '../kite/activity.js'
import { BUCKET_MS, BUCKETS, MAX_REPORTED, type MethodStats, sumOf } from '../methods/activity.js'
import type { RouterParts } from '../router/router.js'
import { discard } from '../wire/discard.js'
import { isRecord, refusal } from '../wire/error.js'
import type { Activity, Refused } from './reports.js'

/** Milliseconds that a kite has to report. */
export const ACTIVITY_TIMEOUT = 3000
const MAX_DENIALS = 50

const records = (value: unknown, most: number): Record<string, unknown>[] =>
  Array.isArray(value) ? value.slice(0, most).filter(isRecord) : []
const text = (value: unknown): string => (typeof value === 'string' ? value.slice(0, 256) : '')
const amount = (value: unknown): number => (Number.isFinite(value) ? Math.max(value as number, 0) : 0)

/** Reads a kite's report, which may be anything, and takes its times off the kite's clock. */
function readActivity(told: unknown): Activity {
  const report = isRecord(told) ? told : {}
  const now = amount(report.now)
  const bucketsOf = (given: unknown): MethodStats[] => {
    const buckets = Array.from({ length: BUCKETS }, () => sumOf([]))
    for (const { end, calls, errors, totalMs, maxMs } of records(given, BUCKETS)) {
      const age = Math.floor((now - amount(end)) / BUCKET_MS) + 1
      if (age >= 0 && age < BUCKETS)
        buckets[BUCKETS - 1 - age] = {
          calls: amount(calls),
          errors: amount(errors),
          totalMs: amount(totalMs),
          maxMs: amount(maxMs),
        }
    }
    return buckets
  }
  return {
    methods: records(report.methods, MAX_REPORTED)
      .map(({ name, buckets }) => ({ name: text(name), buckets: bucketsOf(buckets) }))
      .filter(({ buckets }) => buckets.some(({ calls }) => calls)),
    callers: records(report.callers, MAX_REPORTED)
      .map(({ id, name, user, tenant, calls, method, at }) => ({
        id: text(id),
        name: text(name),
        user: text(user),
        tenant: text(tenant),
        calls: amount(calls),
        method: text(method),
        msAgo: amount(now - amount(at)),
      }))
      .filter(({ msAgo }) => msAgo < BUCKETS * BUCKET_MS)
      .sort((a, b) => a.msAgo - b.msAgo),
    partMs: now % BUCKET_MS,
  }
}

/** What one router knows at first hand, for its own console and those of the cluster. It checks nobody's rights. */
export class Inspector {
  readonly #router: Pick<RouterParts, 'registrar' | 'denials' | 'refusals'>

  constructor(router: Pick<RouterParts, 'registrar' | 'denials' | 'refusals'>) {
    this.#router = router
  }

  async activity(id: string): Promise<Activity> {
    const holder = this.#router.registrar.holderOf(id)
    if (!(holder instanceof NativeConnection)) throw refusal('methodNotFound', 'Older kites count no calls')
    const told = await holder.call(ACTIVITY, [], { timeout: ACTIVITY_TIMEOUT })
    discard(told)
    return readActivity(told)
  }

  refused(): Refused {
    const { denials, refusals } = this.#router
    const limits = Object.entries(refusals.byLimit).map(([name, count]) => ({
      name,
      count,
      msAgo: refusals.msSince(name),
    }))
    return { denials: denials.recent.slice(-MAX_DENIALS), byRule: denials.byRule, limits }
  }
}
