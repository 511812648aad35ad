// Many topics on one router, each with a subscriber and a message.

import { Child, usageOf } from '../process.js'
import { megabytes, table, whole } from '../report.js'
import type { ManyCommands } from './many-role.js'
import { type StoreName, startRouter } from './router.js'

/** A connection takes 1,024 subscriptions by default. */
const [PER_KITE, IN_FLIGHT] = [1000, 256]

async function measure(store: StoreName, count: number): Promise<string[]> {
  const router = await startRouter(store)
  const clients = new Child<ManyCommands>(new URL('many-role.js', import.meta.url), `${store}-clients`)
  await clients.ask('connect', router.url, Math.ceil(count / PER_KITE))
  const before = await router.child.ask('heap')
  const subscribing = await clients.ask('subscribe', count, IN_FLIGHT)
  const delivering = await clients.ask('deliver', IN_FLIGHT)
  const grown = (await router.child.ask('heap')) - before
  const { rss, peak } = usageOf(router.child.pid)
  const nats = router.natsPid ? megabytes(usageOf(router.natsPid).rss) : ''
  const held = await router.child.ask('subscriptions')
  if (held !== count) throw new Error(`The router has ${held} subscriptions of ${count}`)
  await router.end()
  await clients.end()
  const memory = [megabytes(grown), whole(grown / count), megabytes(rss), megabytes(peak), nats]
  return [store, whole(subscribing), whole(delivering), ...memory]
}

export async function manyTopics(stores: StoreName[], count: number): Promise<string> {
  const times = ['all subscribed, ms', 'all delivered, ms']
  const rows = [
    [`${whole(count)} topics`, ...times, "router's heap grew", 'bytes each', 'resident', 'peak', 'NATS resident'],
  ]
  for (const store of stores) rows.push(await measure(store, count))
  return `${table(rows)}\n\nEach kite has up to ${whole(PER_KITE)} subscriptions, and another publishes. Both steps have ${IN_FLIGHT} in flight.`
}
