import { isThenable } from '../calls/invocation.js'
import type { Log } from '../peer/logger.js'
import type { Identity, KiteInfo } from '../wire/description.js'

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

/** Widens or narrows access. Undefined keeps `allowed`, and a throw refuses. */
export type Authorize = (request: AccessRequest) => boolean | undefined | Promise<boolean | undefined>

/** Whoever asks. */
export interface Asker {
  readonly info: KiteInfo
  readonly identity: Identity | undefined
}

/** Decides who may register, see and call whom. */
export class Access {
  constructor(
    readonly guarded: boolean,
    readonly hook: Authorize | undefined,
    readonly log: Log,
  ) {}

  /** Answers at once unless the hook does not. */
  allows(action: AccessRequest['action'], { info, identity }: Asker, target: KiteInfo): boolean | Promise<boolean> {
    if (this.guarded && !identity) return false
    const allowed = !this.guarded || identity?.username === target.username
    if (!this.hook) return allowed
    const failed = (error: unknown): false => {
      this.log('warning', 'The authorize hook failed', error)
      return false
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
