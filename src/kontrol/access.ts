import type { Context } from '../kite/api.js'
import { isThenable } from '../link/time.js'
import type { Log } from '../report/logger.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { Query } from '../wire/registry.js'
import { isPassing, tryLater } from '../wire/try-later.js'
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
  /** The answer without a hook: with authentication on, whether the target is of the asker's username. */
  allowed: boolean
}

/** Widens or narrows access. Undefined keeps `allowed`, and a throw refuses unless it means "try later". */
export type Authorize = (request: AccessRequest) => boolean | undefined | Promise<boolean | undefined>

/** Whoever asks. */
export interface Asker {
  readonly info: KiteInfo
  readonly identity: Identity | undefined
}

export const askerOf = (ctx: Context): Asker => ({ info: ctx.kite, identity: ctx.identity })

/** Decides who may register, see and call whom. */
export class Access {
  constructor(
    readonly guarded: boolean,
    readonly hook: Authorize | undefined,
    readonly log: Log,
  ) {}

  /** The one user whose kites are all that the asker can ever reach, if there is no hook to say otherwise. */
  scopeOf({ identity }: Asker): string | undefined {
    return this.guarded && !this.hook ? (identity?.username ?? '') : undefined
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
    const allowed = !this.guarded || identity?.username === target.username
    if (!this.hook) return allowed
    const failed = (error: unknown): false | Promise<never> => {
      this.log('warning', 'The authorize hook failed', error)
      return isPassing(error) && Promise.reject(tryLater('Access'))
    }
    try {
      const verdict = this.hook({ action, identity, kite: { ...info }, target: { ...target }, allowed })
      if (isThenable(verdict)) return Promise.resolve(verdict).then((late) => (late ?? allowed) === true, failed)
      return (verdict ?? allowed) === true
    } catch (error) {
      return failed(error)
    }
  }
}
