import type { Issuer } from '../auth/issuer.js'
import type { Context } from '../kite/api.js'
import { method } from '../kite/method.js'
import type { KiteInfo } from '../wire/description.js'
import { isRecord, refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import { type Asker, askerOf } from './access.js'
import type { KontrolServerParts } from './parts.js'
import { Selector } from './registry.js'

/** An operator's check of a machine that asks for a kite.key. It gives the username to issue it for, or throws. */
export type RegisterMachine = (request: unknown, ctx: Context) => string | Promise<string>

/** Signing takes a millisecond, and many kites share an audience. The cache is emptied when it is this large. */
const MAX_CACHED = 10_000

/** Issues tokens, and hands out the same one again during the first tenth of its life. */
export class Tokens {
  readonly #cache = new Map<string, { token: Promise<string>; until: number }>()

  constructor(
    readonly issuer: Issuer,
    readonly ttl: number,
  ) {}

  issue({ identity, info }: Asker, target: KiteInfo, fresh = false): Promise<string> {
    // With authentication off nobody is verified, and a token says only what its holder claimed.
    const username = identity?.username ?? info.username
    const key = JSON.stringify([username, target.username, target.environment, target.name])
    const cached = this.#cache.get(key)
    if (cached && !fresh && cached.until > Date.now()) return cached.token
    if (this.#cache.size >= MAX_CACHED) this.#cache.clear()
    const token = this.issuer.token(username, target, this.ttl)
    this.#cache.set(key, { token, until: Date.now() + this.ttl / 10 })
    return token
  }
}

/** The methods of a kontrol that has keys. */
export function tokenMethods(
  { registry, access }: Pick<KontrolServerParts, 'registry' | 'access'>,
  tokens: Tokens,
  self: KiteInfo,
): object {
  return {
    getToken: method({ description: 'A short-lived token for the one kite that matches' }, async (ctx, request) => {
      const { force, ...fields } = isRecord(request) ? request : { force: false }
      const selector = new Selector(toQuery(fields))
      const asker = askerOf(ctx)
      const found = (await access.permitted('call', asker, registry.find(selector))).map(({ info }) => info)
      // A token for kontrol itself would let a short-lived token renew itself for ever, so that takes lasting credentials.
      if (selector.query.id === self.id && !ctx.identity?.expiresAt) found.push(self)
      const [target] = found
      // Go's token renewer gives up on the words "no kites found".
      if (!target) throw refusal('peerNotFound', `no kites found for ${JSON.stringify(selector.query)}`)
      if (
        found.some((other) =>
          ['username', 'environment', 'name'].some((field) => other[field as 'name'] !== target[field as 'name']),
        )
      )
        throw refusal('argumentError', 'query matches more than one kite')
      return tokens.issue(asker, target, force === true)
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
