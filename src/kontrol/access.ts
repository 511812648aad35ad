import type { Connection } from '../connection/connection.js'
import type { Context } from '../kite/api.js'
import { hookFailed } from '../report/hook-failure.js'
import type { Log } from '../report/logger.js'
import { isThenable, noop } from '../util/time.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { isDenial } from '../wire/error.js'
import type { Listing, Query } from '../wire/registry.js'
import type { Entry } from './entry.js'
import { Selector } from './selector.js'

/** A question for the `authorize` hook. */
export interface AccessRequest {
  /** `see` covers listing and watching. `call` covers opening a circuit and getting a token. */
  action: 'register' | 'see' | 'call'
  /** Who asks, as verified. Undefined with authentication off. */
  identity: Identity | undefined
  /** The description of the kite that asks. */
  kite: KiteInfo
  /** The kite asked about. For `register`, the asker itself. */
  target: KiteInfo
  /** The answer without a hook: with authentication on, whether the target is of the asker's username. An operator may also see any. */
  allowed: boolean
}

/** Widens or narrows access. Undefined keeps `allowed`. A throw means "try later", except for a `KiteError` that denies. */
export type Authorize = (request: AccessRequest) => boolean | undefined | Promise<boolean | undefined>

/** Whoever asks. */
export interface Asker {
  readonly info: KiteInfo
  readonly identity: Identity | undefined
}

export const askerOf = (ctx: Context): Asker => ({ info: ctx.kite, identity: ctx.identity })

/** The operator's rules. */
export interface AccessOptions {
  /** Widens or narrows who may register, see and call whom. */
  authorize?: Authorize
  /** With authentication on, the users who may read `/metrics` and see every kite. Default none. */
  operators?: readonly string[] | ((identity: Identity) => boolean)
  /** With authentication on, the registered addresses that the router itself, or another user's kite, may dial. Default none. */
  dialable?(url: string, listing: Listing): boolean
}

/** Decides who may register, see and call whom. */
export class Access {
  readonly hook: Authorize | undefined
  readonly #options: AccessOptions

  constructor(
    readonly guarded: boolean,
    options: AccessOptions,
    readonly log: Log,
  ) {
    this.hook = options.authorize
    this.#options = options
  }

  /** Whether what one asker is shown can change while the registry stays as it is. */
  get varies(): boolean {
    return !!(this.hook ?? this.#options.operators ?? this.#options.dialable)
  }

  /** With authentication off, everyone is. */
  isOperator(identity: Identity | undefined): boolean {
    const { operators = [] } = this.#options
    if (!identity) return !this.guarded
    return typeof operators === 'function'
      ? this.#ask('operators', () => operators(identity))
      : operators.includes(identity.username)
  }

  /** A kite's address, if this connection may dial it. Any user may register any address, such as that of a database. */
  addressOf({ info, methods, url }: Entry, { identity, traits }: Connection): string | undefined {
    const own = !traits.internal && identity?.username === info.username
    if (!url || !this.guarded || own) return url
    return this.#ask('dialable', () => this.#options.dialable?.(url, { ...info, methods: [...methods], url }))
      ? url
      : undefined
  }

  /** The one user whose kites are all that the asker can ever reach, if there is no hook to say otherwise. */
  scopeOf({ identity }: Asker): string | undefined {
    return this.guarded && !this.hook && !this.isOperator(identity) ? (identity?.username ?? '') : undefined
  }

  selector(asker: Asker, query: Query): Selector {
    return new Selector(query, this.scopeOf(asker))
  }

  /** Those of the entries that the asker may act on. */
  async permitted(action: 'see' | 'call', asker: Asker, entries: Entry[]): Promise<Entry[]> {
    const asked = entries.map(({ info }) => this.allows(action, asker, info))
    const verdicts = this.hook ? await Promise.all(asked) : asked
    return entries.filter((_, at) => verdicts[at])
  }

  /** Answers at once unless the hook does not. Rejects if the hook means "try later". */
  allows(action: AccessRequest['action'], { info, identity }: Asker, target: KiteInfo): boolean | Promise<boolean> {
    if (this.guarded && !identity) return false
    const allowed =
      !this.guarded || identity?.username === target.username || (action === 'see' && this.isOperator(identity))
    if (!this.hook) return allowed
    const failed = (error: unknown): false | Promise<never> =>
      !isDenial(error) && Promise.reject(hookFailed('authorize', error, this.log))
    try {
      const verdict = this.hook({ action, identity, kite: { ...info }, target: { ...target }, allowed })
      if (isThenable(verdict)) return Promise.resolve(verdict).then((late) => (late ?? allowed) === true, failed)
      return (verdict ?? allowed) === true
    } catch (error) {
      return failed(error)
    }
  }

  /** Only `true` allows. */
  #ask(option: string, ask: () => unknown): boolean {
    try {
      const verdict = ask()
      if (!isThenable(verdict)) return verdict === true
      verdict.then(noop, noop)
      throw new TypeError('it must answer at once, and not with a promise')
    } catch (error) {
      this.log('error', `The function ${option} failed, and so allows nothing`, error, true)
      return false
    }
  }
}
