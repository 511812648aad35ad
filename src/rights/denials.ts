import { fieldsOf, type Log } from '../report/logger.js'
import { Queue } from '../util/queue.js'
import type { Identity, KiteInfo } from '../wire/description.js'

/** A refusal by a rule, as the operator may know it. Whoever was refused is told less. */
export interface Denial {
  /** When. */
  readonly at: Date
  /** The option that refused, such as `auth` or `authorize`. `user` and `tenant` are the borders that hold without one. */
  readonly rule: string
  /** What was asked: `login`, `register`, `see`, `call`, `publish`, `subscribe` or `metrics`. */
  readonly action: string
  /** Who asked, if they had logged in. */
  readonly user?: string | undefined
  /** Their tenant. */
  readonly tenant?: string | undefined
  /** The id of their kite. */
  readonly kite?: string | undefined
  /** The id of the kite that they asked for. */
  readonly target?: string | undefined
  /** The topic that they asked for. */
  readonly topic?: string | undefined
  /** The method of the listener that they called. */
  readonly method?: string | undefined
  /** What they were told, for a login. */
  readonly reason?: string | undefined
}

/** How many are kept for the console. */
const RECENT = 200

/** Logs, counts and remembers a listener's denials. */
export class Denials {
  /** Raises the listener's event. */
  onDenied: ((denial: Denial) => void) | undefined
  readonly #log: Log
  readonly #recent = new Queue<Denial>()
  readonly #byRule: Record<string, number> = {}

  constructor(log: Log) {
    this.#log = log
  }

  /** Oldest first. */
  get recent(): Denial[] {
    return Array.from({ length: this.#recent.size }, (_, at) => this.#recent.at(at) as Denial)
  }

  get byRule(): Record<string, number> {
    return { ...this.#byRule }
  }

  add(
    asker: { info?: KiteInfo; identity: Identity | undefined },
    { reason, ...asked }: Pick<Denial, 'rule' | 'action' | 'target' | 'topic' | 'method' | 'reason'>,
  ): void {
    const fields = { ...fieldsOf(asker), ...asked }
    const denial = { at: new Date(), ...fields, ...(reason && { reason: reason.slice(0, 256) }) }
    this.#byRule[asked.rule] = (this.#byRule[asked.rule] ?? 0) + 1
    this.#recent.push(denial)
    if (this.#recent.size > RECENT) this.#recent.shift()
    this.#log('notice', denial.reason ? `Denied: ${denial.reason}` : 'Denied', undefined, false, fields)
    this.onDenied?.(denial)
  }
}
