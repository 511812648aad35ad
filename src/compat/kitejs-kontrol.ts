import type { Kite, KiteEvents, KiteOptions, Kontrol } from '../kite/api.js'
import { CoreKontrol, type KontrolParts } from '../kite/kontrol.js'
import type { Credentials } from '../wire/description.js'
import { expiryOf } from '../wire/jwt.js'
import { type Listing, toListing, toQuery, withToken } from '../wire/registry.js'
import type { Untyped } from '../wire/untyped.js'

/** A token that was handed to `createKite` is used until this long before it expires. */
const RENEW_BEFORE = 60_000

const KITE_MEMBERS = ['connect', 'disconnect', 'tell', 'on', 'once']

/** The core's Kontrol with kite.js's members. They are left out of the published types. */
export class KiteJsKontrol extends CoreKontrol {
  constructor(kite: Kite, parts: KontrolParts) {
    super(kite, parts, (listing) => actingAsKite(listing, this))
  }

  /** Also takes kite.js's `{ kite, token, url }`, and then waits for `connect()` as kite.js does. */
  override createKite<T = Untyped>(listing: Listing, options?: KiteOptions): Kite<T> {
    if (!('kite' in listing)) return super.createKite(listing, options)
    // The description may be a part of one, and of a kite that kontrol does not list.
    const query = toQuery(listing.kite)
    const { token } = listing
    const spent = (): boolean => Number(expiryOf(token)) < Date.now() + RENEW_BEFORE
    const auth = async (): Promise<Credentials> => ({
      type: 'token',
      key: spent() ? await this.getToken(query).catch(() => String(token)) : String(token),
    })
    const whole = toListing({ ...listing, kite: { id: 'unknown', ...query } })
    return super.createKite(whole, { autoConnect: false, auth: token ? auth : undefined, ...options })
  }

  on(event: keyof KiteEvents, listener: () => unknown): this {
    this.kite.on(event, listener)
    return this
  }

  connect(): Promise<void> {
    return this.kite.connect()
  }

  disconnect(): Promise<void> {
    return this.kite.disconnect()
  }
}

/** kite.js gives unconnected kites where we give listings. These hidden members make the kite when first used. */
function actingAsKite(listing: Listing, kontrol: Kontrol): Listing {
  const acting = withToken({ ...listing }, listing.token)
  let kite: Kite | undefined
  const member = (name: string): unknown => {
    kite ??= kontrol.createKite(acting, { autoConnect: false })
    return Reflect.get(kite, name).bind(kite)
  }
  for (const name of KITE_MEMBERS) Object.defineProperty(acting, name, { get: () => member(name) })
  return acting
}
