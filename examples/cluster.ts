// Two routers act as one over NATS, and a stream outlives one of them. Start `nats-server -a 127.0.0.1` first.
import { setTimeout as pause } from 'node:timers/promises'
import { Kite, Router } from 'kitemesh'

const cluster = process.env.NATS_URL ?? 'nats://127.0.0.1:4222'
const [east, west] = [new Router({ cluster }), new Router({ cluster })]
const [eastUrl, westUrl] = [await east.listen(0), await west.listen(0)]

const methods = {
  async *count(to: number) {
    for (let n = 1; n <= to; n++) yield await pause(50, n)
  },
}
const counter = new Kite({ url: [eastUrl, westUrl], name: 'counter', methods })
await counter.ready()

const me = new Kite(westUrl)
for await (const n of await me.peer<typeof methods>({ name: 'counter' }).remote.count(5)) {
  console.log(n)
  if (n === 2) await east.close()
}

await Promise.all([me.close(), counter.close(), west.close()])
