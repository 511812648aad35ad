import type { Registry } from 'prom-client'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { Page } from '../link/site.js'
import type { Extension } from '../listener/extension.js'
import type { RouterStats } from '../router/router.js'
import type { Identity } from '../wire/description.js'
import { isDenial, messageOf } from '../wire/error.js'
import { authenticate } from './bearer.js'

/** The stat, its metric, and what it counts. A name that ends in `_total` is a counter. */
const METRICS: [keyof RouterStats, string, string][] = [
  ['kites', 'kites', 'Registered kites, on all routers of the mesh'],
  ['connections', 'connections', 'Sessions with this router'],
  ['watchers', 'watchers', 'Open watches of the registry'],
  ['circuits', 'circuits', 'Open circuits'],
  ['topics', 'topics', 'Topics with a subscriber, or a publish in the last two minutes, on this router'],
  ['subscriptions', 'subscriptions', 'Subscriptions to them'],
  ['published', 'published_total', 'Messages published on this router'],
  ['routers', 'routers', 'Routers in the mesh, or 0 while NATS is away'],
  ['bufferedBytes', 'buffered_bytes', 'Bytes that wait for slow readers'],
  ['heldBytes', 'held_bytes', 'Memory held for others, as maxBufferedBytes counts it'],
  ['handshakes', 'handshakes', 'Sockets and links that have not logged in'],
  ['relayedBytes', 'relayed_bytes_total', 'Bytes of circuit frames passed on'],
  ['refusals', 'refusals_total', 'Connections and circuits turned away'],
  ['resumptions', 'resumptions_total', 'Sessions with this router that carried on over a new link'],
]

async function metricsOf(stats: Partial<RouterStats>): Promise<Registry> {
  const { Counter, Gauge, Registry } = await import('prom-client')
  // A registry of its own for each scrape: nothing is global, and the stats are read once.
  const registry = new Registry()
  for (const [stat, name, help] of METRICS) {
    const Metric = name.endsWith('_total') ? Counter : Gauge
    if (stat in stats) new Metric({ name: `kitemesh_${name}`, help, registers: [registry] }).inc(stats[stat] as number)
  }
  for (const [name, help, label, counts] of [
    ['limit_refusals_total', 'What each limit has refused', 'limit', stats.limitRefusals],
    ['denials_total', 'What each rule has refused', 'rule', stats.denials],
  ] as const) {
    const counter = new Counter({ name: `kitemesh_${name}`, help, labelNames: [label], registers: [registry] })
    for (const [by, count] of Object.entries(counts ?? {})) counter.inc({ [label]: by }, count)
  }
  return registry
}

/** Serves `/healthz` and `/metrics`. */
export function operations(
  {
    connections,
    registry,
    guard,
    origins,
    access,
    denials,
  }: Pick<KontrolServerParts, 'denials' | 'access' | 'connections' | 'registry' | 'guard' | 'origins'>,
  stats: () => Partial<RouterStats>,
): Extension {
  const health: Page = (_, response) => {
    const ok = connections.state === 'running'
    const { replicas } = registry
    // A router without NATS still serves its own kites, so it must not be taken out of a load balancer.
    const body = {
      status: ok ? 'ok' : 'draining',
      cluster: replicas && (!replicas.size ? 'down' : replicas.degraded ? 'degraded' : 'up'),
    }
    response.writeHead(ok ? 200 : 503, { 'Content-Type': 'application/json' }).end(JSON.stringify(body))
  }
  const metrics: Page = async (request, response, clearHandshakeTimeout) => {
    let identity: Identity | undefined
    try {
      identity = await authenticate({ guard, origins }, request)
    } catch (error) {
      response
        .writeHead(isDenial(error) ? 401 : 503, { 'WWW-Authenticate': 'Bearer', 'Content-Type': 'text/plain' })
        .end(`${messageOf(error)}\n`)
      return
    }
    if (!access.isOperator(identity)) {
      denials.add({ identity }, { rule: 'operators', action: 'metrics' })
      response
        .writeHead(403, { 'Content-Type': 'text/plain' })
        .end('Only an operator may read this. Name the user in the option operators, or with --operator\n')
      return
    }
    if (identity) clearHandshakeTimeout()
    const scraped = await metricsOf(stats())
    response.writeHead(200, { 'Content-Type': scraped.contentType }).end(await scraped.metrics())
  }
  return {
    route: (path, shared) =>
      shared ? undefined : path === '/healthz' ? health : path === '/metrics' ? metrics : undefined,
  }
}
