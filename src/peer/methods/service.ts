import { answerWith, type Invocation } from '../../calls/invocation.js'
import { toMethodNames } from '../../wire/description.js'
import { refusal } from '../../wire/error.js'
import type { Channel } from '../channel.js'
import { NO_CREDENTIALS } from '../guard.js'
import type { Host } from '../host.js'
import type { Offer } from './collect.js'
import { CallContext } from './context.js'
import type { LoadOptions, Middleware } from './method.js'
import { Pipeline } from './pipeline.js'
import { type Throttle, toThrottle } from './throttle.js'

/** What one method has done. Times run from a call's arrival to its answer, or the end of its stream. */
export interface MethodStats {
  /** Calls that have finished. */
  calls: number
  /** Those that failed. */
  errors: number
  /** Their times, added up. */
  totalMs: number
  /** The longest. */
  maxMs: number
}

interface Entry extends Offer {
  /** Offered by kitemesh itself. It never waits behind the kite's load limit, and is served during a drain. */
  builtin: boolean
  /** Whether its declaration needs the pipeline. */
  checked: boolean
  throttle: Throttle | undefined
  stats: MethodStats
}

/** The methods that a kite offers, and the way from an incoming call to its handler. */
export class Service {
  readonly entries = new Map<string, Entry>()
  readonly middleware: Middleware[] = []
  /** Whether any middleware has an `outgoing`. */
  wrapsOutgoing = false
  readonly #toThrottle: (load: LoadOptions) => Throttle | undefined
  readonly #throttle: Throttle | undefined
  #names: string[] | undefined

  /** A service with a parent adds to it, for one connection. */
  constructor(
    { limits }: Pick<Host, 'limits'>,
    load: LoadOptions,
    readonly parent?: Service,
  ) {
    this.#toThrottle = (options) => toThrottle(options, limits)
    this.#throttle = parent ? parent.#throttle : this.#toThrottle(load)
  }

  get names(): string[] {
    this.#names ??= [...this.entries.keys()]
    return this.parent ? [...new Set([...this.parent.names, ...this.#names])] : this.#names
  }

  find(name: string): Entry | undefined {
    return this.entries.get(name) ?? this.parent?.find(name)
  }

  add(offers: Offer[], builtin = false): void {
    toMethodNames([...new Set([...this.names, ...offers.map(({ name }) => name)])])
    for (const offer of offers) {
      const { spec } = offer
      const throttle = this.#toThrottle(spec)
      const checked = offer.style === 'api' || typeof spec.auth === 'function' || !!spec.params?.some((p) => p.schema)
      const stats = { calls: 0, errors: 0, totalMs: 0, maxMs: 0 }
      const { name, style, run, source } = offer
      this.entries.set(name, {
        name,
        style,
        run,
        source,
        spec,
        builtin,
        checked: checked || !!throttle,
        throttle,
        stats,
      })
    }
    this.#names = undefined
  }

  use(middleware: Middleware): void {
    if (typeof middleware !== 'function') throw new TypeError('use() takes a function: (ctx, next) => …')
    this.middleware.push(middleware)
    this.wrapsOutgoing ||= !!middleware.outgoing
  }

  dispatch(invocation: Invocation, channel: Channel): void {
    const entry = this.find(invocation.method)
    const auth = entry?.spec.auth
    if ((auth === true || (auth !== false && channel.guard)) && !channel.identityOf(invocation))
      invocation.refuse(refusal('authenticationError', NO_CREDENTIALS))
    else if (!entry)
      invocation.refuse(refusal('methodNotFound', `Method not found: ${invocation.method.slice(0, 256)}`))
    else if (channel.host.state !== 'running' && !entry.builtin)
      invocation.refuse(refusal('disconnect', 'The kite is shutting down'))
    else this.#run(entry, invocation, channel)
  }

  close(): void {
    this.#throttle?.close()
    for (const entry of this.entries.values()) entry.throttle?.close()
  }

  #run(entry: Entry, invocation: Invocation, channel: Channel): void {
    const middleware = this.parent ? [...this.parent.middleware, ...this.middleware] : this.middleware
    const shared = entry.builtin ? undefined : this.#throttle
    if (entry.checked || middleware.length || shared) {
      const throttles = [entry.throttle, shared].filter((throttle) => throttle !== undefined)
      invocation.onFinished = () => count(entry.stats, invocation)
      void new Pipeline(invocation, new CallContext(invocation, channel), entry, throttles, middleware).run()
      return
    }
    const { args } = invocation
    answerWith(invocation, entry.run, entry.style === 'plain' ? args : [new CallContext(invocation, channel), ...args])
    if (invocation.state === 'answered' && !invocation.streams) count(entry.stats, invocation)
    else invocation.onFinished = () => count(entry.stats, invocation)
  }
}

function count(stats: MethodStats, invocation: Invocation): void {
  const ms = performance.now() - invocation.arrived
  stats.calls++
  stats.totalMs += ms
  if (ms > stats.maxMs) stats.maxMs = ms
  if (invocation.failed) stats.errors++
}
