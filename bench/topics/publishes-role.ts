import { Kite, type Topic } from 'kitemesh'
import { type Measured, quantile } from '../load.js'
import { obey } from '../process.js'
import { type Line, lineOf } from './line.js'

/** One publish in this many is timed. */
const SAMPLE = 17
/** So many of the last messages are read back. Every store keeps them by default. */
const VERIFIED = 1000

let topic: Topic<Line>
let sent = 0

const commands = {
  async connect(url: string): Promise<void> {
    const kite = new Kite(url)
    await kite.ready()
    topic = kite.topic<Line>('room')
  },
  async drive(inFlight: number, ms: number): Promise<Measured> {
    const [started, before, latencies] = [performance.now(), sent, [] as number[]]
    let running = true
    const lane = async (): Promise<void> => {
      while (running) {
        const since = sent % SAMPLE ? 0 : performance.now()
        await topic.publish(lineOf(sent++))
        if (!since) continue
        const now = performance.now()
        latencies.push(now - since)
        running &&= now - started < ms
      }
    }
    await Promise.all(Array.from({ length: inFlight }, lane))
    const calls = sent - before
    const perSecond = (1000 * calls) / (performance.now() - started)
    return { calls, perSecond, p50: quantile(latencies, 0.5), p99: quantile(latencies, 0.99) }
  },
  /** Throws unless the store has the last messages, once each and in order. */
  async verify(): Promise<void> {
    const count = Math.min(VERIFIED, sent)
    const kept = await topic.history({ limit: count })
    if (kept.length !== count || kept.some(({ value }, at) => value.n !== sent - count + at))
      throw new Error('The history is not what was acknowledged')
  },
}

export type PublishesCommands = typeof commands

obey(commands)
