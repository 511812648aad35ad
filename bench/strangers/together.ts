import { setMaxListeners } from 'node:events'
import type { Expected } from './refusals.js'
import { drive, type Load } from './run.js'
import type { Scale } from './scale.js'
import type { Seen } from './tally.js'
import type { Target } from './target.js'

/** Beside each other, any load can meet any limit, or find that the kite it calls was dropped. */
export const expectedOfAll = (loads: Load[]): Expected => ({
  limits: [...new Set(loads.flatMap(({ limits }) => limits))],
  errors: [...new Set(loads.flatMap(({ errors = [] }) => errors)), 'disconnect'],
  passes: true,
})

function add(all: Record<string, number>[]): Record<string, number> {
  const total: Record<string, number> = {}
  for (const [key, count] of all.flatMap(Object.entries)) total[key] = (total[key] ?? 0) + count
  return total
}

/**
 * Runs every load at once until the signal, each as a user of its own. They take each other's room, so what one load
 * expects of its own calls does not hold here.
 */
export async function driveAll(loads: Load[], target: Target, scale: Scale, signal: AbortSignal): Promise<Seen> {
  setMaxListeners(2 * loads.length, signal)
  const shared = { ...scale, inCompany: true }
  const each = await Promise.all(loads.map((load, n) => drive(load, target, shared, signal, 2 * n)))
  const total = (count: (seen: Seen) => number): number => each.reduce((sum, seen) => sum + count(seen), 0)
  return {
    served: total(({ served }) => served),
    named: add(each.map(({ named }) => named)),
    unnamed: add(each.map(({ unnamed }) => unnamed)),
    wordless: total(({ wordless }) => wordless),
    slowestRefusal: Math.max(...each.map(({ slowestRefusal }) => slowestRefusal)),
    wrong: {},
    timedOut: each.some(({ timedOut }) => timedOut),
  }
}
