import { EventEmitter } from 'eventemitter3'
import { isThenable } from '../calls/invocation.js'
import type { Log } from './logger.js'

type Listener = (...args: never[]) => unknown
type EventMap<Events> = Record<keyof Events, unknown[]>

const guards = new WeakMap<Listener, (...args: unknown[]) => void>()

/** Typed events. A listener that throws or rejects is logged, and harms neither the process nor other listeners. */
export class Emitter<Events extends EventMap<Events>> {
  readonly #log: Log
  #events: EventEmitter | undefined

  /** @internal */
  constructor(log: Log) {
    this.#log = log
  }

  /** Calls the listener at each such event. */
  on<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.#add('on', name, listener)
  }

  /** Calls the listener at the next such event. */
  once<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.#add('once', name, listener)
  }

  /** Removes a listener, or all listeners of that event. */
  off<Name extends keyof Events>(name: Name, listener?: (...args: Events[Name]) => unknown): this {
    if (!listener || guards.has(listener)) this.#events?.off(name as string, listener && guards.get(listener))
    return this
  }

  /** The same as `off`, under the name that Node's `events.once` looks for. */
  removeListener<Name extends keyof Events>(name: Name, listener: (...args: Events[Name]) => unknown): this {
    return this.off(name, listener)
  }

  /** How many listeners that event has. */
  listenerCount(name: keyof Events): number {
    return this.#events?.listenerCount(name as string) ?? 0
  }

  /** @internal */
  emit<Name extends keyof Events>(name: Name, ...args: Events[Name]): void {
    this.#events?.emit(name as string, ...args)
  }

  /** @internal Called after each listener is added. */
  listening?(): void

  #add(how: 'on' | 'once', name: keyof Events, listener: Listener): this {
    const guard = guards.get(listener) ?? Emitter.#guard(listener)
    guards.set(listener, guard)
    this.#events ??= new EventEmitter()
    this.#events[how](name as string, guard, this)
    this.listening?.()
    return this
  }

  static #guard(listener: Listener): (...args: unknown[]) => void {
    return function (this: Emitter<object>, ...args) {
      const report = (thrown: unknown): void => this.#log('error', 'An event listener failed', thrown)
      try {
        const result = listener.apply(this, args as never[])
        if (isThenable(result)) result.then(undefined, report)
      } catch (thrown) {
        report(thrown)
      }
    }
  }
}
