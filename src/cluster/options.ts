import type { ConnectionOptions } from '@nats-io/transport-node'
import type { ClusterOptions } from '../router/options.js'
import { duration } from '../util/time.js'
import type { MakeBroker } from './broker.js'
import { JetStreamStore } from './jetstream/store.js'
import { NatsKeeper } from './nats-keeper.js'

export interface ClusterSettings {
  mesh: string
  lease: number
  broker: MakeBroker
  /** The store of topics, unless the router was given another. */
  store?: JetStreamStore
}

/** With `usesTopics` the stream is made at once, and otherwise when a topic is first used. */
export function toSettings(given: string | readonly string[] | ClusterOptions, usesTopics: boolean): ClusterSettings {
  const options: ClusterOptions =
    typeof given === 'string' || Array.isArray(given) ? { servers: given } : (given as ClusterOptions)
  const { mesh = 'default', lease: givenLease, servers = [], replicas, storage = 'file', ...nats } = options
  const lease = duration('cluster.lease', givenLease, 5000)
  if (typeof mesh !== 'string' || !mesh || mesh.length > 64)
    throw new TypeError('cluster.mesh is a name of 1 to 64 characters')
  if (lease < 100) throw new TypeError('cluster.lease must be 100 ms or more')
  if (replicas !== undefined && ![1, 2, 3, 4, 5].includes(replicas)) throw new TypeError('cluster.replicas is 1 to 5')
  if (storage !== 'file' && storage !== 'memory') throw new TypeError("cluster.storage is 'file' or 'memory'")
  const urls = [servers]
    .flat()
    .flatMap((each) => each.split(','))
    .map(toUrl)
  if (!urls.length) throw new TypeError('cluster needs the address of NATS, such as nats://localhost:4222')
  // The client ignores credentials in an address, and takes `tls://` as no more than a hint.
  const { username, password } = urls.find((url) => url.username) ?? {}
  const [user, pass] = [username, password].map((part) => part && unescaped(part))
  const login = user ? (pass ? { user, pass } : { token: user }) : {}
  const tls = urls.some(({ protocol }) => protocol === 'tls:') ? { tls: {} } : {}
  const client: ConnectionOptions = {
    pingInterval: lease / 4,
    maxPingOut: 3,
    ...login,
    ...tls,
    ...nats,
    servers: urls.map(({ host }) => host),
  }
  const store = new JetStreamStore(client, { mesh, replicas, storage }, usesTopics)
  return { mesh, lease, store, broker: (...given) => new NatsKeeper(client, ...given) }
}

function unescaped(part: string): string {
  try {
    return decodeURIComponent(part)
  } catch {
    throw new TypeError(
      'The user or password in an address of NATS has a bare %. Write it as %25, or give cluster: { user, pass }',
    )
  }
}

function toUrl(address: string): URL {
  const text = address.includes('://') ? address.trim() : `nats://${address.trim()}`
  if (URL.canParse(text) && /^(nats|tls):\/\/./i.test(text)) return new URL(text)
  throw new TypeError('An address in cluster is not one of NATS. Write it like nats://localhost:4222')
}
