import type { Echo } from './contender.js'
import { PAYLOADS, type Payload, type PayloadName } from './payloads.js'

export interface Load {
  payload: PayloadName
  /** On each socket. */
  inFlight: number
  ms: number
}

export interface Measured {
  calls: number
  perSecond: number
  p50: number
  p99: number
}

export const quantile = (values: number[], share: number): number =>
  values.toSorted((a, b) => a - b)[Math.min(Math.floor(values.length * share), values.length - 1)] ?? Number.NaN

/** Reading the clock costs a tenth of a fast call, so one call in this many is timed. */
const SAMPLE = 17

/** Keeps calls in flight for a time, checking every answer. */
export async function drive(echoes: Echo[], { payload: name, inFlight, ms }: Load): Promise<Measured> {
  const payload: Payload = PAYLOADS[name]
  for (const echo of echoes) payload.checkFully(await echo(payload.make(7)), 7)
  const latencies: number[] = []
  const started = performance.now()
  let calls = 0
  let running = true
  const lane = async (echo: Echo): Promise<void> => {
    while (running) {
      const n = calls++
      const sent = n % SAMPLE ? 0 : performance.now()
      if (!payload.check(await echo(payload.make(n)), n)) throw new Error(`Call ${n} got a wrong answer`)
      if (!sent) continue
      const now = performance.now()
      latencies.push(now - sent)
      if (now - started >= ms) running = false
    }
  }
  await Promise.all(echoes.flatMap((echo) => Array.from({ length: inFlight }, () => lane(echo))))
  const perSecond = (calls * 1000) / (performance.now() - started)
  return { calls, perSecond, p50: quantile(latencies, 0.5), p99: quantile(latencies, 0.99) }
}
