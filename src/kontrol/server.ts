import { checkClaims } from '../auth/claims.js'
import { checkTtl, Issuer, type KeyPair } from '../auth/issuer.js'
import { readKeys } from '../auth/key-files.js'
import { DEFAULT_ISSUER } from '../auth/verify.js'
import type { Role } from '../connection/handshake.js'
import { toSockJsUrl } from '../link/address.js'
import { ListenerCore } from '../listener/core.js'
import { coreOf, Listener } from '../listener/listener.js'
import type { ListenerOptions, ServerPlatform } from '../listener/options.js'
import type { ListenerStats } from '../listener/stats.js'
import { collect } from '../methods/collect.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { Untyped } from '../wire/untyped.js'
import type { AccessOptions } from './access.js'
import { Access, type Authorize } from './access.js'
import { ExpectedKites } from './expected-kites.js'

import { Lookups } from './lookups.js'
import { kontrolMethods } from './methods.js'
import type { KontrolServerParts } from './parts.js'
import { Registrar } from './registrar.js'
import { Registry } from './registry.js'
import { type RegisterMachine, registerMachineMethod, Tokens, tokenMethods } from './tokens.js'
import { Watchers } from './watchers.js'

/** The options of a `KontrolServer`. */
export interface KontrolServerOptions<Id = Identity> extends ListenerOptions<Untyped, Id>, AccessOptions<Id> {
  /** The key pair to issue credentials with, or the folder that holds it. With `auth` left out, it demands them too. */
  keys?: KeyPair | string
  /** Milliseconds that a token lasts. Default one hour. */
  tokenTtl?: number
  /** Lets machines ask for a kite.key. Without it nobody can. */
  registerMachine?: RegisterMachine
}

/** What a kontrol holds right now. */
export interface KontrolStats extends ListenerStats {
  /** Registered kites. In a cluster, those of all routers. */
  kites: number
  /** Open watches of the registry. */
  watchers: number
  /** Connections and circuits that were turned away. */
  refusals: number
}

const parts = new WeakMap<object, KontrolServerParts>()

/** @internal */
export const kontrolPartsOf = (server: object): KontrolServerParts => parts.get(server) as KontrolServerParts

/** Kontrol alone: it knows which kites exist and where to dial them, and relays nothing. */
export class KontrolServer<Id = Identity> extends Listener<Untyped, Id> {
  readonly #watchers: Watchers
  readonly #tokens: Tokens | undefined

  /** @internal */
  constructor(
    options: KontrolServerOptions,
    platform: ServerPlatform,
    role: Role = { name: 'kontrol', clustered: false },
  ) {
    const { keys, username = DEFAULT_ISSUER, registerMachine } = options
    const issuer = keys ? new Issuer(typeof keys === 'string' ? readKeys(keys) : keys, username) : undefined
    const ownKey = issuer && { publicKey: issuer.trustedKeys, issuer: username }
    const auth = options.auth === undefined || options.auth === true ? (ownKey ?? options.auth) : options.auth
    // Tokens from an open kontrol would let anyone be anyone, at every kite that trusts its key.
    if (issuer && !auth) throw new TypeError('A kontrol with keys must authenticate its callers. Leave out auth: false')
    if ('seal' in options && options.seal)
      throw new TypeError('A router or kontrol takes no seal. Give one to each kite')
    if (registerMachine && !issuer) throw new TypeError('registerMachine needs the keys option')
    const core = new ListenerCore({ ...options, username, auth }, platform, role)
    super(core)

    const { settings, methods, guard, accounts, limiter, rights, tenants } = core.parts
    const registry = new Registry(({ identity }) => tenants.of(identity))
    const { authorize, operators, dialable } = options
    const consulted: Authorize | undefined = authorize && ((request) => rights.ask(() => authorize(request)))
    const access = new Access(!!guard, { authorize: consulted, operators, dialable }, core.parts)
    const registrar = new Registrar(registry, access, role.name === 'router')
    const expectedKites = new ExpectedKites({ settings, registry, access })
    const watchers = new Watchers({ settings, limiter, registry, access })
    const lookups = new Lookups({ accounts, limiter, registry, access })
    const tokens =
      issuer && new Tokens(issuer, checkTtl('tokenTtl', options.tokenTtl ?? 3_600_000), tenants, auth === ownKey)
    const offer = (builtins: object): void => methods.add(collect(builtins, 'plain'), true)
    parts.set(this, { ...core.parts, registry, access, registrar, lookups })
    this.#watchers = watchers
    this.#tokens = tokens
    core.extend(watchers)
    core.extend(registrar)
    core.extend(expectedKites)
    offer(kontrolMethods({ registry, access, registrar, lookups, watchers, expectedKites, tokens }))
    if (tokens) offer(tokenMethods(lookups, tokens, settings.info))
    if (registerMachine) offer(registerMachineMethod(registerMachine, (user) => this.issueKiteKey(user)))
  }

  /** The content of a kite.key for this user. It does not expire. `url` is where its holder finds kontrol. `claims` join its identity. */
  async issueKiteKey(
    username: string,
    { url, claims }: { url?: string; claims?: Record<string, unknown> } = {},
  ): Promise<string> {
    return this.#issuing.issuer.kiteKey(username, url ?? toSockJsUrl(this.url ?? ''), checkClaims(claims))
  }

  /** A short-lived token for this user, such as a web page gets. It is for this kontrol, unless `audience` is another kite. `claims` join its identity. */
  async issueToken(
    username: string,
    options: {
      audience?: Pick<KiteInfo, 'username' | 'environment' | 'name'>
      ttl?: number
      claims?: Record<string, unknown>
    } = {},
  ): Promise<string> {
    const { issuer, ttl } = this.#issuing
    return issuer.token(
      username,
      options.audience ?? this.getKiteInfo(),
      options.ttl ?? ttl,
      checkClaims(options.claims),
    )
  }

  /** What it holds right now. */
  override stats(): KontrolStats {
    const kites = kontrolPartsOf(this).registry.size
    return { ...super.stats(), kites, watchers: this.#watchers.size, refusals: coreOf(this).refusals.links }
  }

  get #issuing(): Tokens {
    if (!this.#tokens) throw new TypeError('Issuing credentials needs the keys option')
    return this.#tokens
  }
}
