// The time of one lookup in the registry, by its size, and the memory of one record.
import { randomUUID } from 'node:crypto'
import { quantile } from './load.js'
import { settledHeap } from './process.js'
import { table, whole } from './report.js'

// These are private, so they are loaded by their paths.
const source = (path: string): string => new URL(`../lib/src/${path}.js`, import.meta.url).href
const { Registry } = await import(source('kontrol/registry'))
const { Selector } = await import(source('kontrol/selector'))
const { FarRouter } = await import(source('cluster/far-router'))
const { pack, unpack } = await import(source('wire/packed'))

const QUERIES: Record<string, (n: number) => object> = {
  id: (n) => ({ id: `id-${n}` }),
  name: (n) => ({ name: `service-${n >> 2}` }),
  method: (n) => ({ method: `method-${n >> 2}` }),
  'name and version range': (n) => ({ name: `service-${n >> 2}`, version: '^1.0.0' }),
}
const LOOKUPS = 20_000

function microseconds(size: number): string[] {
  const registry = new Registry()
  for (let n = 0; n < size; n++) {
    const info = { id: `id-${n}`, name: `service-${n >> 2}`, username: 'user', version: '1.2.0' }
    registry.put({ info, methods: ['kite.ping', `method-${n >> 2}`], serial: 0, owner: registry })
  }
  return Object.values(QUERIES).map((query) => {
    const rounds = Array.from({ length: 5 }, () => {
      const started = performance.now()
      for (let n = 0; n < LOOKUPS; n++)
        if (!registry.find(new Selector(query((n * 7919) % size))).length) throw new Error('A lookup found nothing')
      return ((performance.now() - started) * 1000) / LOOKUPS
    })
    return `${quantile(rounds, 0.5).toFixed(1)} µs`
  })
}

const rows = [1000, 100_000].map((size) => [size.toLocaleString('en'), ...microseconds(size)])
console.log(table([['kites', ...Object.keys(QUERIES)], ...rows]))

/** What a router holds for each kite of another, decoded as it comes from NATS. */
async function bytesOfRecord(count: number): Promise<number> {
  const registry = new Registry()
  const other = new FarRouter('other', undefined, undefined, registry)
  const methods = Array.from({ length: 10 }, (_, n) => `service.method${n}`)
  const before = await settledHeap()
  for (let n = 0; n < count; n++) {
    const username = `user-${n >> 2}`
    const info = {
      id: randomUUID(),
      username,
      environment: 'production',
      name: 'shop',
      version: '1.2.0',
      region: 'eu',
      hostname: `host-${n}`,
    }
    other.applySnapshot(1, n, n === count - 1, [
      unpack(pack({ info, identity: { username }, methods, listed: true, since: Date.now() })),
    ])
  }
  const grown = (await settledHeap()) - before
  if (registry.find(new Selector({ name: 'shop' })).length !== count) throw new Error('The registry lacks records')
  return grown / count
}

console.log(`\nThe record of a kite on another router: ${whole(await bytesOfRecord(100_000))} bytes of heap`)
