import { get } from 'node:http'
import { text } from 'node:stream/consumers'
import { bearer, httpUrl } from './clients/http.js'
import type { Target } from './target.js'

/** A router's counts of refusals, by the name of the limit. */
export type Counters = Record<string, number>

const PATIENCE = 10_000

/** Reads them from `/metrics`, as an operator would. */
export async function scrape({ ws, webKey }: Target): Promise<Counters> {
  const page = await new Promise<string>((resolve, reject) => {
    const options = { headers: bearer(webKey), agent: false, signal: AbortSignal.timeout(PATIENCE) }
    get(httpUrl(ws, '/metrics'), options, (response) => resolve(text(response))).on('error', reject)
  }).catch((error: Error) => Promise.reject(new Error(`/metrics did not answer: ${error.message}`)))
  if (!page.includes('kitemesh_refusals_total')) throw new Error(`/metrics gave no counters: ${page.slice(0, 200)}`)
  const rows = [...page.matchAll(/^kitemesh_limit_refusals_total\{limit="(.+)"\} (\d+)$/gm)]
  return Object.fromEntries(rows.map(([, limit, count]) => [limit, Number(count)]))
}

export const rise = (before: Counters, after: Counters): Counters =>
  Object.fromEntries(
    Object.entries(after)
      .map(([limit, count]) => [limit, count - (before[limit] ?? 0)])
      .filter(([, count]) => count),
  )
