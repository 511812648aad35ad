import { Kite, type Subscription } from 'kitemesh'
import { obey } from '../process.js'
import { type Line, lineOf } from './line.js'

let publisher: Kite
let subscribers: Kite[]
const subscriptions: Subscription<Line>[] = []

/** Runs the task for each number below `count`, so many at a time. Gives the milliseconds that it took. */
async function timeAll(count: number, inFlight: number, task: (n: number) => Promise<void>): Promise<number> {
  const started = performance.now()
  let next = 0
  const lane = async (): Promise<void> => {
    while (next < count) await task(next++)
  }
  await Promise.all(Array.from({ length: inFlight }, lane))
  return performance.now() - started
}

const commands = {
  async connect(url: string, kites: number): Promise<void> {
    publisher = new Kite(url)
    subscribers = Array.from({ length: kites }, () => new Kite(url))
    await Promise.all([publisher, ...subscribers].map((kite) => kite.ready()))
  },
  subscribe: (count: number, inFlight: number) =>
    timeAll(count, inFlight, async (n) => {
      const subscription = await (subscribers[n % subscribers.length] as Kite).topic<Line>(`topic ${n}`).subscribe()
      subscriptions[n] = subscription.on('gap', () => {
        console.error(`Topic ${n} had a gap`)
        process.exit(1)
      })
    }),
  /** A message is in flight until it has been both acknowledged and delivered. */
  deliver: (inFlight: number) =>
    timeAll(subscriptions.length, inFlight, async (n) => {
      const [heard] = await Promise.all([subscriptions[n]?.next(), publisher.topic(`topic ${n}`).publish(lineOf(n))])
      if (heard?.value?.value.n !== n) throw new Error(`Topic ${n} did not get its message`)
    }),
}

export type ManyCommands = typeof commands

obey(commands)
