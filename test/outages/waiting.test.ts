import { expect, test } from 'vitest'
import { failure, next, range, readyKite, router, server } from '../support/mesh.js'
import { proxy } from '../support/proxy.js'

test('an idle kite gets round a long list of addresses in time to resume', async () => {
  const hub = await server()
  const [wire, dead] = [await proxy(hub.url), await proxy(hub.url)]
  dead.down()
  const url = [wire.url, ...range(30).map((n) => `${dead.url}?${n}`)]
  const client = await readyKite({ url, resumeWithin: 4000, autoReconnect: { minDelay: 5 } })
  const [session] = hub.connections
  wire.cut()
  await next(client, 'open')
  expect(session.state).toBe('open')
})

test("a call keeps its own timeout when an earlier call's lookup runs out in an outage", async () => {
  const { url } = await router()
  await readyKite({ url, name: 'worker' })
  const wire = await proxy(url)
  const client = await readyKite({ url: wire.url, timeout: 2000 })
  wire.down()
  const peer = client.peer({ name: 'worker' })
  const hasty = peer.tell('kite.ping')
  const patient = peer.tell('kite.ping', [], { timeout: 15_000 }).catch((error) => error.message)
  expect((await failure(hasty)).type).toBe('timeout')
  wire.up()
  expect(await patient).toBe('pong')
})
