import type { Kite } from '../kite/api.js'
import type { MethodDescription } from '../methods/describe.js'
import { readDescription } from '../methods/read-description.js'

/** The kites of one name. */
export interface Service {
  name: string
  kites: object[]
  methods: MethodDescription[]
}

/** A kite that is slow to describe itself is listed by its methods' names alone. */
const DESCRIBE_TIMEOUT = 2000

export async function describeMesh(kite: Kite): Promise<Service[]> {
  const listings = await kite.kontrol.fetchKites()
  const names = [...new Set(listings.map(({ name }) => name))].filter(Boolean).sort()
  return Promise.all(
    names.map(async (name) => {
      const workers = listings.filter((listing) => listing.name === name)
      const told: unknown = await kite
        .peer({ name })
        .tell('kite.methods', [], { timeout: DESCRIBE_TIMEOUT })
        .catch(() => [])
      const offered = [...new Set(workers.flatMap(({ methods }) => methods))].filter(
        (method) => !method.startsWith('kite.'),
      )
      const methods = offered.map((method) => readDescription(method, told))
      return { name, kites: workers.map(({ token: _token, methods: _methods, ...info }) => info), methods }
    }),
  )
}
