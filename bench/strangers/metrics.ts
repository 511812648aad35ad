import { get } from 'node:http'
import { text } from 'node:stream/consumers'
import { bearer, httpUrl } from './clients/http.js'
import type { Target } from './target.js'

/** A router's counts of refusals. */
export interface Counters {
  /** By the name of the limit. */
  limits: Record<string, number>
  turnedAway: number
}

const PATIENCE = 10_000

/** Reads them from `/metrics`, as an operator would. */
export async function scrape({ ws, webKey }: Target): Promise<Counters> {
  const page = await new Promise<string>((resolve, reject) => {
    const options = { headers: bearer(webKey), agent: false, signal: AbortSignal.timeout(PATIENCE) }
    get(httpUrl(ws, '/metrics'), options, (response) => resolve(text(response))).on('error', reject)
  }).catch((error: Error) => Promise.reject(new Error(`/metrics did not answer: ${error.message}`)))
  const turnedAway = /^kitemesh_refusals_total (\d+)$/m.exec(page)?.[1]
  if (!turnedAway) throw new Error(`/metrics gave no counters: ${page.slice(0, 200)}`)
  const rows = [...page.matchAll(/^kitemesh_limit_refusals_total\{limit="(.+)"\} (\d+)$/gm)]
  return { limits: Object.fromEntries(rows.map(([, limit, count]) => [limit, Number(count)])), turnedAway: +turnedAway }
}

export const rise = (before: Counters, after: Counters): Counters => ({
  limits: Object.fromEntries(
    Object.entries(after.limits)
      .map(([limit, count]) => [limit, count - (before.limits[limit] ?? 0)])
      .filter(([, count]) => count),
  ),
  turnedAway: after.turnedAway - before.turnedAway,
})
