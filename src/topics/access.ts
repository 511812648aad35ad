import type { Connection } from '../connection/connection.js'
import type { ListenerParts } from '../listener/extension.js'
import { hookFailed } from '../report/hook-failure.js'
import type { Log } from '../report/logger.js'
import { fieldsOf } from '../report/logger.js'
import type { Denials } from '../rights/denials.js'
import type { Rights } from '../rights/rights.js'
import type { TopicHistory, TopicStore } from '../stores/store.js'
import { duration, isThenable } from '../util/time.js'
import type { Identity, KiteInfo, Verified } from '../wire/description.js'
import { isDenial, refusal } from '../wire/error.js'
import type { ResolvedTopic } from './namespace.js'
import { TopicNamespace } from './namespace.js'

/** A question for the `authorize` hook of topics. */
export interface TopicRequest<Id = Identity> {
  /** What is asked for. */
  action: 'publish' | 'subscribe'
  /** The topic's name. */
  topic: string
  /** Whose topic it is, where there are tenants. */
  tenant?: string
  /** Who asks, as verified. Undefined with authentication off. */
  identity: Verified<Id> | undefined
  /** The description of the kite that asks. */
  kite: KiteInfo
}

/** Who may use a listener's topics, and how much of each it keeps. */
export interface TopicOptions<Id = Identity> {
  /** Only `true` allows. It is asked for each message and subscription, and again when rights change. Default: any admitted kite. */
  authorize?(request: TopicRequest<Id>): boolean | undefined | Promise<boolean | undefined>
  /** What is kept of each topic. A number is `messages`. */
  history?: number | Partial<TopicHistory>
  /** Where it is kept, such as `sqliteStore(path)`. Default: in memory, or in a cluster NATS JetStream. */
  store?: TopicStore
}

/** Gives only what the options say, as each store has its own defaults. */
export function toHistory(topics: boolean | TopicOptions): Partial<TopicHistory> {
  const given = typeof topics === 'object' ? topics.history : undefined
  const { messages, maxAge, ...stray } = typeof given === 'object' ? given : { messages: given, maxAge: undefined }
  if ((messages !== undefined && (typeof messages !== 'number' || !(messages >= 0))) || Object.keys(stray).length)
    throw new TypeError('topics.history is a number of messages, or { messages, maxAge }')
  return {
    ...(messages !== undefined && { messages: Math.floor(messages) }),
    ...(maxAge !== undefined && { maxAge: duration('topics.history.maxAge', maxAge, 0, Infinity) }),
  }
}

/** Decides who may publish and subscribe. */
export class TopicAccess {
  readonly namespace: TopicNamespace
  readonly #options: boolean | TopicOptions
  readonly #log: Log
  readonly #rights: Rights
  readonly #denials: Denials

  constructor(
    options: boolean | TopicOptions,
    { settings, rights, tenants, denials }: Pick<ListenerParts, 'settings' | 'rights' | 'tenants' | 'denials'>,
  ) {
    if (typeof options === 'object' && !['undefined', 'function'].includes(typeof options.authorize))
      throw new TypeError('topics.authorize must be a function')
    // A misspelt `authorize` would open every topic.
    const stray = Object.keys(options).find((key) => !['authorize', 'history', 'store'].includes(key))
    if (stray) throw new TypeError(`Unknown option "topics.${stray}". The options are authorize, history and store`)
    this.#options = options
    this.namespace = new TopicNamespace(tenants)
    this.#denials = denials
    this.#log = settings.log
    this.#rights = rights
  }

  /** Throws, or rejects, to refuse. It gives a promise only if the hook does. With `quiet`, a refusal is no denial to report. */
  check(
    action: TopicRequest['action'],
    resolved: ResolvedTopic,
    asker: Pick<Connection, 'info' | 'identity'>,
    quiet = false,
  ): Promise<void> | undefined {
    const [options, { name: topic, tenant }, { info, identity }] = [this.#options, resolved, asker]
    const deny = (rule: string, message: string): never => {
      if (!quiet) this.#denials.add(asker, { rule, action, topic })
      throw refusal('permissionDenied', message)
    }
    if (!options)
      return deny('topics', 'Topics are off here. The listener needs the option topics: true, or topics: { authorize }')
    if (!this.namespace.mayName(resolved, identity)) return deny('tenant', `The caller may not ${action} to "${topic}"`)
    if (options === true || !options.authorize) return undefined
    const judge = (verdict: unknown): undefined =>
      verdict === true ? undefined : deny('topics.authorize', `The caller may not ${action} to "${topic}"`)
    const failed = (error: unknown): undefined => {
      if (!isDenial(error))
        throw hookFailed('topics.authorize', error, this.#log, { ...fieldsOf(asker), action, topic })
      return judge(false)
    }
    let verdict: unknown
    try {
      const request = { action, topic, identity, kite: { ...info }, ...(tenant && { tenant }) }
      verdict = this.#rights.ask(() => options.authorize?.(request))
    } catch (error) {
      return failed(error)
    }
    return isThenable(verdict) ? Promise.resolve(verdict).then(judge, failed) : judge(verdict)
  }
}
