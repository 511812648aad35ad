import { EventEmitter } from 'eventemitter3'
import { isThenable } from '../util/time.js'
import type { Log } from './logger.js'
import { keepRaw } from './public-object.js'

/** Event names, and the arguments of each. */
type EventMap<Events> = Record<keyof Events, unknown[]>

/** A listener of one of these events. */
type EventHandler<Events extends EventMap<Events>, Name extends keyof Events> = (...args: Events[Name]) => unknown

/** What eventemitter3 calls: a listener, behind a catch. */
interface Shielded {
  (...args: unknown[]): void
  listener: unknown
}

/**
 * Typed events, with the members of Node's emitter, so that `events.once` and `events.on` take it.
 * A listener that throws or rejects is logged, and harms neither the process nor other listeners.
 */
export class Emitter<Events extends EventMap<Events>> {
  static {
    keepRaw(Emitter)
  }

  readonly #log: Log
  readonly #onListener: (() => void) | undefined
  /** Made on first use: most connections never get a listener. */
  #events: EventEmitter | undefined

  /** @internal `onListener` is called after each listener is added. */
  constructor(log: Log, onListener?: () => void) {
    this.#onListener = onListener
    this.#log = log
  }

  /** Calls the listener at each such event. */
  on<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.#add(name, listener, false)
  }

  /** Calls the listener at the next such event. */
  once<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.#add(name, listener, true)
  }

  /** Removes a listener, or all listeners of that event. */
  off<Name extends keyof Events>(name: Name, listener?: EventHandler<Events, Name>): this {
    for (const each of this.#shielded(name))
      if (!listener || each.listener === listener || each === (listener as unknown))
        this.#events?.off(name as string, each)
    return this
  }

  /** The same as `on`. */
  addListener<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.on(name, listener)
  }

  /** The same as `off`. */
  removeListener<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.off(name, listener)
  }

  /** Like `on`, but ahead of the other listeners. */
  prependListener<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.#prepend(name, listener, false)
  }

  /** Like `once`, but ahead of the other listeners. */
  prependOnceListener<Name extends keyof Events>(name: Name, listener: EventHandler<Events, Name>): this {
    return this.#prepend(name, listener, true)
  }

  /** Removes the listeners of one event, or of all. */
  removeAllListeners(name?: keyof Events): this {
    this.#events?.removeAllListeners(name as string | undefined)
    return this
  }

  /** Calls the listeners here, and says whether there were any. Nothing is sent to another kite. */
  emit<Name extends keyof Events>(name: Name, ...args: Events[Name]): boolean {
    return this.#events?.emit(name as string, ...args) ?? false
  }

  /** The listeners of an event. */
  listeners(name: keyof Events): ((...args: unknown[]) => void)[] {
    return this.#shielded(name).map(({ listener }) => listener as () => void)
  }

  /** The same, each in the wrapper that catches what it throws. */
  rawListeners(name: keyof Events): ((...args: unknown[]) => void)[] {
    return this.#shielded(name)
  }

  /** How many listeners an event has. */
  listenerCount(name: keyof Events): number {
    return this.#shielded(name).length
  }

  /** The events that have listeners. */
  eventNames(): (string | symbol)[] {
    return this.#events?.eventNames() ?? []
  }

  /** `Infinity`: no number of listeners brings a warning. */
  getMaxListeners(): number {
    return Infinity
  }

  /** Has no effect, as there is no such warning. */
  setMaxListeners(_count: number): this {
    return this
  }

  #shielded(name: keyof Events): Shielded[] {
    return (this.#events?.listeners(name as string) ?? []) as Shielded[]
  }

  #add(name: keyof Events, listener: (...args: never) => unknown, once: boolean): this {
    const report = (thrown: unknown): void => this.#log('error', 'An event listener failed', thrown)
    let spent = false
    const shielded = (...args: unknown[]): void => {
      // An earlier listener may have emitted the same event again.
      if (spent) return
      spent = once
      if (once) this.#events?.off(name as string, shielded)
      try {
        const result: unknown = Reflect.apply(listener, this, args)
        if (isThenable(result)) result.then(undefined, report)
      } catch (thrown) {
        report(thrown)
      }
    }
    this.#events ??= new EventEmitter()
    this.#events.on(name as string, Object.assign(shielded, { listener }))
    this.#onListener?.()
    return this
  }

  #prepend(name: keyof Events, listener: (...args: never) => unknown, once: boolean): this {
    const others = this.#shielded(name)
    this.removeAllListeners(name).#add(name, listener, once)
    for (const other of others) this.#events?.on(name as string, other)
    return this
  }
}
