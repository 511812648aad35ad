import { expect, test } from 'vitest'
import { partsOf } from '../src/kite/kite.js'
import { get } from './support/http.js'
import { keys } from './support/keys.js'
import { collect, failure, gate, relayed, router, until } from './support/mesh.js'
import { runScript } from './support/process.js'

test('/healthz answers 200, and 503 during a drain', async () => {
  const finish = gate()
  const { hub, to, callee } = await relayed({ methods: { slow: () => finish.opened } })
  expect(await get(hub, '/healthz')).toMatchObject({ status: 200, body: { status: 'ok' } })
  const call = to.remote.slow()
  await until(() => expect(callee.stats().runningCalls).toBe(1))
  const closed = hub.close({ drain: true })
  expect((await get(hub, '/healthz')).status).toBe(503)
  finish.open()
  await Promise.all([call, closed])
})

test('/metrics counts kites, circuits, bytes, refusals, resumptions and buffered bytes', async () => {
  const { hub, caller, to } = await relayed()
  await get(hub, '/metrics', { origin: 'https://evil.example' })
  partsOf(caller).uplink.linked.relink('a test')
  await to.tell('kite.echo', 'x'.repeat(5000))
  const { body } = await get(hub, '/metrics')
  const value = (name) => Number(new RegExp(`^kitemesh_${name} (\\d+)$`, 'm').exec(body)[1])
  expect(['kites', 'circuits', 'refusals_total', 'resumptions_total'].map(value)).toEqual([2, 1, 1, 1])
  expect(value('relayed_bytes_total')).toBeGreaterThan(10_000)
  expect(value('buffered_bytes')).toBeLessThan(5000)
  expect(body).toContain('# TYPE kitemesh_refusals_total counter')
})

test('/metrics is behind authentication when that is on, and /healthz is not', async () => {
  const hub = await router({ keys, operators: ['ops'] })
  const statusWith = async (key) => (await get(hub, '/metrics', key && { authorization: `Bearer ${key}` })).status
  const presented = [undefined, 'wrong', await hub.issueToken('ops'), await hub.issueKiteKey('ops')]
  expect(await Promise.all(presented.map(statusWith))).toEqual([401, 401, 200, 200])
  expect((await get(hub, '/healthz')).status).toBe(200)
})

test("a kite's stats give the count, errors and latency of each method", async () => {
  const methods = {
    slow: () => new Promise((resolve) => setTimeout(resolve, 30)),
    check: (ok) => ok || JSON.parse('{'),
    async *broken() {
      yield JSON.parse('{')
    },
  }
  const { to, callee } = await relayed({ methods })
  await Promise.all([
    to.remote.slow(),
    to.remote.check(true),
    failure(to.remote.check(false)),
    failure(collect(to.remote.broken())),
  ])
  const stats = callee.stats().methods
  expect(stats).toMatchObject({
    slow: { calls: 1, errors: 0 },
    check: { calls: 2, errors: 1 },
    broken: { calls: 1, errors: 1 },
  })
  expect(stats.slow.maxMs).toBeGreaterThan(25)
  expect(stats.slow.totalMs).toBe(stats.slow.maxMs)
})

test('a lone router loads neither NATS, prom-client nor WebRTC', async () => {
  const script = `
    import { createRequire } from 'node:module'
    import { Router } from 'kitemesh'
    const router = new Router()
    await router.listen(0)
    await router.close()
    console.log(Object.keys(createRequire(import.meta.url).cache).join())`
  const { stdout } = await runScript(script)
  expect(stdout).toContain('node_modules/ws/')
  expect(stdout).not.toMatch(/nats|prom-client|simple-peer|wrtc|opentelemetry/)
})
