import type { Cluster } from '../cluster/cluster.js'
import { FarRouter } from '../cluster/far-router.js'
import { method } from '../kite/method.js'
import type { Entry } from '../kontrol/entry.js'
import type { Search } from '../kontrol/lookups.js'
import { collect, type Offer } from '../methods/collect.js'
import type { RouterParts } from '../router/router.js'
import { noop } from '../util/time.js'
import { sameHolder } from '../wire/description.js'
import { refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import { ACTIVITY_TIMEOUT, Inspector } from './inspect.js'
import {
  ACTIVITY_OF,
  MAY_CALL,
  OVERVIEW,
  type Overview,
  type Refused,
  type RouterReport,
  VIEWER,
  type Viewer,
} from './reports.js'

/** Milliseconds that another router has to answer, beyond what its kite takes. */
const ROUTER_TIMEOUT = 2000
/** The most routers that are asked what they have refused. */
const MAX_ASKED = 64

/** A kite that the asker may not see is refused as one that does not exist. */
async function visibleKite({ permitted }: Search, id: unknown): Promise<Entry> {
  const query = toQuery({ id })
  if (!query.id) throw refusal('argumentError', 'Give the id of a kite')
  const [entry] = await permitted('see', query)
  if (!entry) throw refusal('peerNotFound', 'There is no such kite')
  return entry
}

/** The hidden methods by which the console learns who has it open, what a kite is doing, and how the routers are. */
export function consoleMethods(router: RouterParts, cluster: Cluster | undefined): Offer[] {
  const { access, lookups, registry, settings, tenants, denials } = router
  const inspector = new Inspector(router)

  async function mayCall(search: Search, id: unknown): Promise<boolean> {
    return access.allows('call', search.asker, await visibleKite(search, id))
  }

  async function activityOf(search: Search, id: unknown): Promise<unknown> {
    const [{ asker }, entry] = [search, await visibleKite(search, id)]
    if (!access.isOperator(asker.identity) && !sameHolder(asker.identity, entry.identity))
      throw refusal('permissionDenied', "Only a kite's own user and operators may see its calls")
    // The kite's own refusal is an answer, and must not look like the router's refusal of the asker.
    const asked =
      cluster && entry.owner instanceof FarRouter
        ? cluster.questions.inspect(entry.owner, entry.info.id, ACTIVITY_TIMEOUT + ROUTER_TIMEOUT)
        : inspector.activity(entry.info.id)
    return asked.catch(({ type }) => {
      if (['timeout', 'disconnect'].includes(type)) throw refusal('timeout', 'The kite did not answer')
      return null
    })
  }

  async function reportOf(other: FarRouter, at: number): Promise<RouterReport> {
    const heardMsAgo = performance.now() - other.heardAt
    const asked =
      cluster?.size && at < MAX_ASKED ? cluster.questions.inspect(other, undefined, ROUTER_TIMEOUT) : undefined
    const refused = (await asked?.catch(noop)) as Refused | undefined
    return { id: other.id, name: other.label, kites: other.kites.length, heardMsAgo, refused }
  }

  async function overview({ asker }: Search): Promise<Overview> {
    if (!access.isOperator(asker.identity)) {
      denials.add(asker, { rule: 'operators', action: 'call', method: OVERVIEW })
      throw refusal('permissionDenied', 'Only operators may see the routers, limits and denials')
    }
    let kites = 0
    for (const { far, awayUntil } of registry.entries.values()) if (!far && !awayUntil) kites++
    const name = cluster?.name ?? settings.info.hostname
    const own = { id: settings.instance, name, kites, heardMsAgo: undefined, refused: inspector.refused() }
    return {
      nats: cluster && (!cluster.size ? 'away' : cluster.degraded ? 'degraded' : 'connected'),
      routers: [own, ...(await Promise.all(cluster?.others.map(reportOf) ?? []))],
      missing: cluster?.missing ?? [],
    }
  }

  const viewer = method(
    ({ identity }): Viewer => ({
      user: identity?.username,
      tenant: tenants.of(identity),
      shared: tenants.enabled && tenants.isShared(identity),
      operator: access.isOperator(identity),
    }),
  )
  return collect(
    {
      [VIEWER]: viewer,
      [MAY_CALL]: lookups.method('Whether the asker may call a kite. A no is not counted as a denial', mayCall),
      [ACTIVITY_OF]: lookups.method("A kite's recent calls and callers, or null if it does not say", activityOf),
      [OVERVIEW]: lookups.method('The routers, and what each has refused', overview),
    },
    'plain',
  )
}
