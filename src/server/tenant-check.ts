import type { Verify } from '../connection/guard.js'
import { NativeConnection } from '../connection/native-connection.js'
import type { Kite } from '../kite/api.js'
import { partsOf } from '../kite/kite.js'
import { type Identity, tenantOf } from '../wire/description.js'
import { unauthenticated } from '../wire/error.js'
import { claimsOf } from '../wire/jwt.js'

const known = new WeakMap<Kite, string | undefined>()

/** The tenant that kontrol last gave this kite. It waits only for the kite's first link. */
export async function tenantAtKontrol(kite: Kite): Promise<string | undefined> {
  const { uplink, endpoint } = partsOf(kite)
  const connection = known.has(kite) ? uplink.linked : await uplink.whenOpen(endpoint.settings.timeout)
  if (connection)
    known.set(kite, connection instanceof NativeConnection ? tenantOf(connection.welcome.identity) : undefined)
  return known.get(kite)
}

/**
 * A token's audience and a kite.key name a user, and two tenants may each have a user of that name. This wraps `verify`, so
 * that a server takes only the tokens that were issued for its own tenant, and only that tenant's keys.
 */
export function withinTenant(verify: Verify, own: () => Promise<string | undefined>): Verify {
  return async (credentials, request) => {
    const identity = (await verify(credentials, request)) as Identity
    const meant = credentials.type === 'kiteKey' ? (tenantOf(identity) ?? '') : claimsOf(credentials.key)?.audTenant
    if (meant !== undefined && meant !== ((await own()) ?? ''))
      throw unauthenticated(`${credentials.type}: it is for another tenant`)
    return identity
  }
}
