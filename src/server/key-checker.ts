import type { Connection } from '../connection/connection.js'
import type { Verify } from '../connection/guard.js'
import type { Kite } from '../kite/api.js'
import type { Extension } from '../listener/extension.js'
import { wereRevoked } from '../rights/listener-guard.js'
import type { Timer } from '../util/time.js'
import { after, soon } from '../util/time.js'
import type { Credentials } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { isDenial, unauthenticated } from '../wire/error.js'
import { tenantAtKontrol } from './tenant-check.js'

/** How often, in milliseconds, it lets go of the keys that no connection uses any more. */
const SWEEP_EVERY = 60_000

/**
 * Lets a `KiteServer` accept a kite.key only while its kontrol does. It logs in there with each key that is in use, and
 * so hears at once of one that is revoked.
 */
export class KeyChecker implements Extension {
  readonly #byKey = new Map<string, { kite: Kite; accepted: boolean }>()
  readonly #logIn: (credentials: Credentials) => Kite
  readonly #connections: () => Iterable<Connection>
  #sweeper: Timer | undefined
  #closed = false

  constructor(logIn: (credentials: Credentials) => Kite, connections: () => Iterable<Connection>) {
    this.#logIn = logIn
    this.#connections = connections
  }

  /** Wraps `verify`, so that a kite.key must also be accepted by kontrol, which also says its tenant. */
  after(verify: Verify): Verify {
    return async (credentials, request) => {
      const identity = await verify(credentials, request)
      if (credentials.type !== 'kiteKey' || this.#closed) return identity
      const tenant = await tenantAtKontrol(await this.#ask(credentials.key))
      return tenant === undefined ? identity : { ...(identity as object), tenant }
    }
  }

  close(): Promise<unknown> {
    this.#closed = true
    clearTimeout(this.#sweeper)
    return Promise.all([...this.#byKey.keys()].map((key) => this.#forget(key)))
  }

  async #ask(key: string): Promise<Kite> {
    const login = this.#byKey.get(key) ?? this.#start(key)
    // While kontrol is unreachable, a key that it last accepted stays accepted.
    if (login.accepted && login.kite.state !== 'open') return login.kite
    // Go's kontrol checks credentials only with a call.
    await login.kite.tell('getKey').catch((error: KiteError) => {
      if (error.type === 'methodNotFound') return
      if (isDenial(error)) throw unauthenticated('kiteKey: kontrol does not accept it')
      if (!login.accepted) throw error
    })
    login.accepted = true
    return login.kite
  }

  #start(key: string): { kite: Kite; accepted: boolean } {
    const login = { kite: this.#logIn({ type: 'kiteKey', key }), accepted: false }
    login.kite.on('close', (reason) => {
      login.accepted &&= !isDenial(reason)
    })
    login.kite.on('error', (error) => {
      if (!isDenial(error)) return
      // Later, so that the calls which wait for it fail as refused, and not as closed.
      soon(() => this.#forget(key))
      for (const connection of this.#connections())
        if (connection.login.credentials?.key === key) connection.close(wereRevoked())
    })
    this.#byKey.set(key, login)
    this.#sweeper ??= after(SWEEP_EVERY, () => this.#sweep(), true)
    return login
  }

  #sweep(): void {
    const used = new Set([...this.#connections()].map(({ login }) => login.credentials?.key))
    for (const [key, { kite }] of this.#byKey) if (!used.has(key) && !kite.stats().pendingCalls) void this.#forget(key)
    this.#sweeper = this.#byKey.size ? after(SWEEP_EVERY, () => this.#sweep(), true) : undefined
  }

  async #forget(key: string): Promise<void> {
    const login = this.#byKey.get(key)
    this.#byKey.delete(key)
    await login?.kite.close()
  }
}
