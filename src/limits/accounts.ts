import type { Identity } from '../wire/description.js'
import type { UserLimits } from './account.js'
import { Account } from './account.js'
import { MemoryCap } from './memory-cap.js'
import { networkOf } from './network.js'
import type { ListenerLimits } from './options.js'
import type { Refusals } from './refusals.js'
import { Scheduler, Turns } from './turns.js'

/** A millisecond of work is taken to allocate up to this much. It decides only how often memory is added up. */
const BYTES_PER_MILLISECOND = 1024 * 1024

/** The account of each user of a listener, with the scheduler and the cap on memory that they share. */
export class Accounts {
  readonly memory: MemoryCap
  readonly #quotas: UserLimits
  readonly scheduler = new Scheduler((ms) => this.memory.grew(BYTES_PER_MILLISECOND * ms))
  /** An account is here for as long as anything is counted in it. */
  readonly #byName = new Map<string, Account>()
  readonly #loginTurns = new WeakMap<Account, Turns>()

  constructor(
    { perUser, maxBufferedBytes, pendingLoginBytes }: ListenerLimits,
    refusals: Refusals,
    /** Names the account of a verified user: their tenant's, if they have one. */
    readonly nameOf = ({ username }: Identity): string => `user ${username}`,
  ) {
    this.#quotas = perUser
    this.memory = new MemoryCap(maxBufferedBytes - pendingLoginBytes, refusals)
  }

  /** `guarded` says that authentication is on. All who are then let in without credentials are one user. */
  ofUser(identity: Identity | undefined, guarded: boolean): Account {
    if (guarded && !identity) return this.#named('anonymous')
    return guarded && typeof identity?.username === 'string' ? this.#named(this.nameOf(identity)) : this.unnamed()
  }

  /** For those who have not logged in. */
  ofAddress(address: string | undefined): Account {
    return this.#named(`address ${networkOf(address)}`)
  }

  /**
   * Many clients may share an address. Their logins take turns as one more user, so that they neither wait behind the
   * address's other work, nor get a share that grows with their number.
   */
  loginTurnsOf(address: Account): Turns {
    const turns = this.#loginTurns.get(address) ?? new Turns(this.scheduler)
    this.#loginTurns.set(address, turns)
    return turns
  }

  /** A new account that is not shared with any other connection. */
  unnamed(): Account {
    return new Account(new Turns(this.scheduler), this.#quotas)
  }

  #named(name: string): Account {
    const known = this.#byName.get(name)
    if (known) return known
    const account: Account = new Account(new Turns(this.scheduler), this.#quotas, (inUse) => {
      if (inUse && !this.#byName.has(name)) this.#byName.set(name, account)
      else if (!inUse && this.#byName.get(name) === account) this.#byName.delete(name)
    })
    return account
  }
}
