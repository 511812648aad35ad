import { customClaimsOf } from '../auth/claims.js'
import type { Issuer } from '../auth/issuer.js'
import type { Connection } from '../connection/connection.js'
import type { Context } from '../kite/api.js'
import { method } from '../kite/method.js'
import type { Tenants } from '../rights/tenants.js'
import { noop } from '../util/time.js'
import type { KiteInfo } from '../wire/description.js'
import { isRecord, refusal } from '../wire/error.js'
import { idsOf } from '../wire/jwt.js'
import { toQuery } from '../wire/registry.js'
import type { Asker } from './access.js'
import type { Lookups } from './lookups.js'

/** An operator's check of a machine that asks for a kite.key. It gives the username to issue it for, or throws. */
export type RegisterMachine = (request: unknown, ctx: Context) => string | Promise<string>

/** Signing takes a millisecond, and many kites share an audience. The cache is emptied when it is this large. */
const MAX_CACHED = 10_000

/** Whoever is given a token. */
type Bearer = Pick<Connection, 'info' | 'identity' | 'login'>

/** Issues tokens, and hands out the same one again during the first tenth of its life. */
export class Tokens {
  readonly #cache = new Map<string, { token: Promise<string>; at: number }>()
  readonly #signing = new Map<string, Promise<unknown>>()
  readonly #ids = new WeakMap<object, string | undefined>()

  constructor(
    readonly issuer: Issuer,
    readonly ttl: number,
    readonly tenants: Tenants,
    /** Whether identities come from this issuer's own keys, so that their claims can be passed on. */
    readonly ownClaims: boolean,
  ) {}

  issue({ identity, info, login }: Bearer, { info: target, identity: owner }: Asker, fresh = false): Promise<string> {
    // With authentication off nobody is verified, and a token says only what its holder claimed.
    const username = identity?.username ?? info.username
    // Revoking a kite.key also revokes what was fetched with it.
    const parent = login.credentials && this.#idOf(login.credentials)
    const { tenants } = this
    const claims = {
      ...(this.ownClaims && customClaimsOf(identity ?? {})),
      parent,
      // An audience names a user, and two tenants may each have one of that name.
      ...(tenants.enabled && { tenant: tenants.of(identity), audTenant: tenants.of(owner) ?? '' }),
    }
    const key = JSON.stringify([username, claims, target.username, target.environment, target.name])
    const cached = this.#cache.get(key)
    // One that is asked for afresh would differ from the last only after a second, as times are whole seconds.
    if (cached && Date.now() - cached.at < (fresh ? Math.min(this.ttl / 10, 500) : this.ttl / 10)) return cached.token
    if (this.#cache.size >= MAX_CACHED) this.#cache.clear()
    const token = this.#inTurn(identity ? tenants.groupOf(identity) : username, () =>
      this.issuer.token(username, target, this.ttl, claims),
    )
    this.#cache.set(key, { token, at: Date.now() })
    return token
  }

  /** Reading a JWT costs more than all the rest of handing out a cached token. */
  #idOf(credentials: { key?: unknown }): string | undefined {
    if (!this.#ids.has(credentials)) this.#ids.set(credentials, idsOf(credentials.key).at(-1))
    return this.#ids.get(credentials)
  }

  /** One at a time for each tenant or user, or one could fill the threads that verify everyone's credentials. */
  #inTurn(group: string, sign: () => Promise<string>): Promise<string> {
    const token = Promise.resolve(this.#signing.get(group)).then(sign)
    const done: Promise<unknown> = token
      .then(noop, noop)
      .then(() => this.#signing.get(group) === done && this.#signing.delete(group))
    this.#signing.set(group, done)
    return token
  }
}

/** The methods of a kontrol that has keys. */
export function tokenMethods(lookups: Lookups, tokens: Tokens, self: KiteInfo): object {
  return {
    getToken: lookups.method('A short-lived token for the one kite that matches', async (search, request, ctx) => {
      const { force, ...fields } = isRecord(request) ? request : { force: false }
      const query = toQuery(fields)
      const found: Asker[] = await search.permitted('call', query)
      // A token for kontrol itself would let a short-lived token renew itself for ever, so that takes lasting credentials.
      if (query.id === self.id && !ctx.identity?.expiresAt) found.push({ info: self, identity: undefined })
      const [target] = found
      // Go's token renewer gives up on the words "no kites found".
      if (!target) throw refusal('peerNotFound', `no kites found for ${JSON.stringify(query)}`)
      const audienceOf = ({ info, identity }: Asker): string =>
        JSON.stringify([info.username, info.environment, info.name, tokens.tenants.of(identity)])
      if (found.some((other) => audienceOf(other) !== audienceOf(target)))
        throw refusal('argumentError', 'query matches more than one kite')
      return tokens.issue(search.connection, target, force === true)
    }),

    getKey: method({ description: "Kontrol's public key" }, () => tokens.issuer.publicKey),
  }
}

export const registerMachineMethod = (hook: RegisterMachine, issue: (username: string) => Promise<string>): object => ({
  registerMachine: method(
    { description: 'Issues a kite.key, if the operator agrees', auth: false },
    async (ctx, request) => {
      const username = await hook(request, ctx)
      if (!username) throw refusal('permissionDenied', 'The machine was refused')
      return issue(username)
    },
  ),
})
