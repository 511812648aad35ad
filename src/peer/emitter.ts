import { isThenable } from '../calls/invocation.js'
import type { Log } from './logger.js'

/** Event names, and the arguments of each. */
type EventMap<Events> = Record<keyof Events, unknown[]>

interface Subscription {
  name: unknown
  listener: (...args: never[]) => unknown
  once: boolean
}

/** Typed events. A listener that throws or rejects is logged, and harms neither the process nor other listeners. */
export class Emitter<Events extends EventMap<Events>> {
  readonly #log: Log
  /** Replaced, never changed, so that listeners can come and go during an event. */
  #subscriptions: readonly Subscription[] = []

  /** @internal */
  constructor(log: Log) {
    this.#log = log
  }

  /** Calls the listener at each such event. */
  on<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.#add({ name, listener, once: false })
  }

  /** Calls the listener at the next such event. */
  once<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.#add({ name, listener, once: true })
  }

  /** Removes a listener, or all listeners of that event. */
  off<Name extends keyof Events>(name: Name, listener?: (...args: Events[Name]) => unknown): this {
    this.#subscriptions = this.#subscriptions.filter(
      (each) => each.name !== name || (listener && each.listener !== listener),
    )
    return this
  }

  /** The same as `off`, under the name that Node's `events.once` looks for. */
  removeListener<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.off(name, listener)
  }

  /** @internal */
  emit<Name extends keyof Events>(name: Name, ...args: Events[Name]): void {
    const report = (thrown: unknown): void => this.#log('error', 'An event listener failed', thrown)
    const due = this.#subscriptions.filter((each) => each.name === name)
    this.#subscriptions = this.#subscriptions.filter((each) => each.name !== name || !each.once)
    for (const { listener } of due)
      try {
        const result: unknown = Reflect.apply(listener, this, args)
        if (isThenable(result)) result.then(undefined, report)
      } catch (thrown) {
        report(thrown)
      }
  }

  /** @internal Called after each listener is added. */
  listening?(): void

  #add(subscription: Subscription): this {
    this.#subscriptions = [...this.#subscriptions, subscription]
    this.listening?.()
    return this
  }
}
