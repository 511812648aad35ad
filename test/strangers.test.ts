import { Router } from 'kitemesh'
import { describe, expect, test } from 'vitest'
import { LOADS } from '../bench/strangers/loads/all.js'
import { rise, scrape } from '../bench/strangers/metrics.js'
import { surprises, unnamedRefusals } from '../bench/strangers/refusals.js'
import { drive } from '../bench/strangers/run.js'
import { kiteKey, OWN_CODE, openTarget, SERVICE } from '../bench/strangers/target.js'
import { keys } from './support/keys.js'
import { closeAfter } from './support/leaks.js'
import { readyKite } from './support/mesh.js'

const KIB = 1024

const LIMITS = {
  messageBytes: 128 * KIB,
  decodedBytes: 1024 * KIB,
  depth: 32,
  calls: 200,
  callbacks: 200,
  streams: 16,
  circuits: 100,
  replayBytes: 1024 * KIB,
  handshakeTimeout: 10_000,
}

const CAPS = {
  maxBufferedBytes: 4096 * KIB,
  maxHandshakes: 100,
  perUser: { connections: 150, circuits: 150, watchers: 150, lookups: 150 },
}

/** Those who have not logged in get a quarter of the memory, which must not run out before their places do. */
const optionsFor = ({ name }) => ({
  ...(name.startsWith('before login') && { maxBufferedBytes: 32 * 1024 * KIB }),
})

const named = (pattern) => LOADS.find(({ name }) => pattern.test(name))

/** A router with small limits, an honest pair, and the means to load the one and to call through the other. */
async function rig({ limits: changed, ...more } = {}) {
  const limits = { ...LIMITS, ...changed }
  const router = closeAfter(
    new Router({ keys, ...OWN_CODE, gateway: true, topics: true, logLevel: 'error', limits, ...CAPS, ...more }),
  )
  const target = await openTarget(router, 3)
  const honest = { url: target.ws, auth: kiteKey(await router.issueKiteKey('honest')) }
  const join = async () => (await readyKite(honest)).peer({ name: 'callee' }).remote
  await readyKite({ url: target.ws, name: SERVICE, auth: kiteKey(target.webKey) })
  await readyKite({ ...honest, name: 'callee', methods: { double: (n) => 2 * n } })
  const callee = await join()

  async function bear(load, signal, allowed = { ...limits, ...CAPS, ...more }) {
    const before = await scrape(target)
    let going = true
    const calling = async () => {
      for (let n = 0; going; n++) expect(await callee.double(n)).toBe(2 * n)
    }
    const loading = drive(load, target, { allowed, share: 0.01, duration: 0 }, signal).finally(() => {
      going = false
    })
    const [seen] = await Promise.all([loading, calling()])
    const counted = rise(before, await scrape(target))
    return { seen, misses: [...unnamedRefusals(load, seen), ...surprises(load, seen, counted)] }
  }
  return { bear, join }
}

describe('honest kites are served, and each refusal names its limit and is counted', () => {
  for (const load of LOADS)
    test(load.name, async ({ signal }) => {
      const { bear, join } = await rig(optionsFor(load))
      expect((await bear(load, signal)).misses.join('; ')).toBe('')
      expect(await (await join()).double(2)).toBe(4)
    })

  test('more lookups than one user may have', async ({ signal }) => {
    const { bear } = await rig({ perUser: { ...CAPS.perUser, lookups: 4 } })
    const { seen, misses } = await bear(named(/flood of lookups/), signal, { ...LIMITS, ...CAPS })
    expect(misses).toEqual([])
    expect(seen.named['perUser.lookups']).toBeGreaterThan(0)
  })

  test('more connections than maxConnections', async ({ signal }) => {
    const { bear } = await rig({ maxConnections: 20 })
    const { seen, misses } = await bear(named(/very many connections/), signal)
    expect(misses).toEqual([])
    expect(seen.named.maxConnections).toBeGreaterThan(0)
  })
})

test('a router that allows more than it should is found out', async ({ signal }) => {
  const { bear } = await rig({ limits: { callbacks: 1000 } })
  const { misses } = await bear(named(/callbacks/), signal, { ...LIMITS, ...CAPS })
  expect(misses).toEqual(['a call with 202 callbacks was served', 'nothing was refused'])
})
