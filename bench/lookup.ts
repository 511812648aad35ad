// The time of one lookup in the registry, by its size. The registry is private, so it is loaded by its path.
import { quantile } from './load.js'
import { table } from './report.js'

const { Registry, Selector } = await import(new URL('../lib/src/kontrol/registry.js', import.meta.url).href)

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
    registry.put({ info, methods: ['kite.ping', `method-${n >> 2}`], listed: true, owner: registry })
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
