import { inFreshScope } from '../util/scope.js'
import { inSlices } from '../util/time.js'
import { discard } from '../wire/discard.js'
import { closedHere, errorToFields, type KiteError, refusal } from '../wire/error.js'
import { Ext, isStream } from '../wire/extensions.js'
import { decodeBudget, type Limits, notReading, tooMany } from '../wire/limits.js'
import { Weight } from '../wire/weight.js'
import { type Dependent, Dependents } from './dependents.js'
import type { Exports } from './exports.js'
import { release } from './imports.js'
import { abandonAll, answerWith, Invocation, type Responder, timedOut } from './invocation.js'
import { MessageType } from './messages.js'
import type { Sender } from './sender.js'
import type { StreamFailed } from './stream-source.js'

/** Sends a failure. Its `cause` goes along only if `whole` is set. */
export type SendFailure = (told: unknown, whole: boolean) => void

/** What the layer above does with incoming calls. */
export interface Dispatcher {
  /** Must see to it that the invocation is resolved, rejected or refused exactly once. */
  dispatch(invocation: Invocation): void
  /** Gives a refusal if there is no room for it. */
  refuseCall?(weight: number): KiteError | undefined
  /** Told when the memory that running calls hold has changed. */
  callsChanged?(): void
  /** A failure that has no caller to go to. */
  oneWayFailed(invocation: Invocation, thrown: unknown, mayHaveRun: boolean): void
  /** Told of each failure. */
  failed?(thrown: unknown): void
  /** Gives `send` what the other end is to be told of a failure. */
  disclose(invocation: Invocation, thrown: unknown, mayHaveRun: boolean, send: SendFailure): void
  readonly exposeStacks: boolean
  /** At a listener, the turns of this connection's user. */
  readonly turns?: { readonly spent: boolean; later(task: () => void): void }
}

/** The calls that the other end has made in one session, until each handler is done. */
export class Incoming implements Responder {
  /** Handlers that have not finished, whether or not their callers still wait. */
  readonly running = new Set<Invocation>()
  /** Calls put off until the other end has read our earlier answers. */
  #deferred: Invocation[] = []
  #deferredBytes = 0
  #weight = 0
  #dependents: Dependents | undefined
  readonly #byId = new Map<number, Invocation>()

  constructor(
    readonly sender: Sender,
    readonly exports: Exports,
    readonly limits: Limits,
    readonly dispatcher: Dispatcher,
  ) {}

  /** About how much memory the running calls hold. */
  get weight(): number {
    return this.#weight
  }

  get holdsDrain(): boolean {
    for (const invocation of this.running) if (!invocation.duringDrain) return true
    return false
  }

  callMethod(invocation: Invocation): void {
    if (!this.#admit(invocation)) return
    this.dispatch(invocation)
    this.#track(invocation)
  }

  callDependent(call: Dependent): void {
    if (!this.#admit(call.invocation)) return
    this.#dependents ??= new Dependents(this.exports, this, () => this.dispatcher.turns)
    this.#dependents.add(call)
    this.#track(call.invocation)
  }

  dispatch(invocation: Invocation): void {
    if (!this.#deferred.length && !this.sender.congested) this.dispatcher.dispatch(invocation)
    else if (this.#deferredBytes >= this.limits.replayBytes) invocation.refuse(notReading())
    else {
      this.#deferred.push(invocation)
      this.#deferredBytes += invocation.bytes
    }
  }

  reweigh(invocation: Invocation, weight: number): void {
    const more = weight - (this.running.has(invocation) ? invocation.weight : 0)
    const refusal = this.dispatcher.refuseCall?.(more)
    if (refusal) throw refusal
    invocation.weight = weight
    if (!this.running.has(invocation)) return
    this.#weight += more
    this.dispatcher.callsChanged?.()
  }

  callFunction(invocation: Invocation, id: number): void {
    if (!this.#admit(invocation)) return
    const passed = this.exports.functions.get(id)
    if (passed?.kind === Ext.function)
      passed.scope(() => answerWith(invocation, passed.value as () => unknown, invocation.args))
    else invocation.refuse(refusal('methodNotFound', 'The passed function has been released'))
    this.#track(invocation)
  }

  cancel(id: number, reason: KiteError): void {
    this.#byId.get(id)?.abandon(reason)
    this.exports.release(-id, reason)
  }

  resumeDeferred(): void {
    while (this.#deferred.length && !this.sender.congested) {
      const invocation = this.#deferred.shift() as Invocation
      this.#deferredBytes -= invocation.bytes
      if (invocation.state === 'open' && invocation.remaining > 0)
        inFreshScope(() => this.dispatcher.dispatch(invocation))
      else invocation.refuse(timedOut())
    }
  }

  result(invocation: Invocation, value: unknown): void {
    if (!this.#settle(invocation)) {
      discard(value)
      return
    }
    try {
      const told = invocation.kept ? this.exports.keep(invocation, value, decodeBudget(this.limits)) : value
      this.sender.value(MessageType.result, invocation.id, told, 'result')
      if (this.sender.exported) this.exports.belongTo(invocation, this.sender.exported)
      if (this.sender.loading) this.#heed(this.sender.loading, invocation, this.sender.exported)
    } catch (error) {
      this.#unsent(invocation, error)
    }
  }

  /**
   * Sends a stream's failure. A stream that was not a call's result, such as an argument, gets a placeholder invocation.
   */
  readonly streamFailed: StreamFailed = (id, thrown, invocation) =>
    this.#tell(MessageType.end, id, invocation ?? new Invocation(this, 0, '', [], 0), thrown, true)

  error(invocation: Invocation, thrown: unknown, mayHaveRun: boolean): void {
    this.dispatcher.failed?.(thrown)
    if (this.#settle(invocation)) this.#tell(MessageType.error, invocation.id, invocation, thrown, mayHaveRun)
    else {
      discard(errorToFields(thrown, mayHaveRun))
      if (invocation.state === 'open') this.dispatcher.oneWayFailed(invocation, thrown, mayHaveRun)
    }
    // A handler that ran may have kept a function. Its streams end with the call.
    for (const stub of invocation.imported ?? []) if (!mayHaveRun || isStream(stub)) release(stub)
  }

  hint(invocation: Invocation, text: string): void {
    if (invocation.id) this.sender.control(MessageType.hint, invocation.id, text)
  }

  end(error: KiteError): void {
    const deferred = this.#deferred.splice(0)
    abandonAll(this.running, error)
    inSlices(deferred, (invocation) => invocation.refuse(error))
  }

  #heed(loading: Promise<void>, invocation: Invocation, exported: number[] = []): void {
    loading.catch((error) => {
      for (const id of exported) this.exports.release(id)
      this.#unsent(invocation, error)
    })
  }

  #unsent(invocation: Invocation, error: unknown): void {
    invocation.fail(error)
    this.dispatcher.failed?.(error)
    this.#tell(MessageType.error, invocation.id, invocation, error, true)
  }

  #tell(type: MessageType, id: number, invocation: Invocation, thrown: unknown, mayHaveRun: boolean): void {
    const { dispatcher } = this
    dispatcher.disclose(invocation, thrown, mayHaveRun, (told, whole) => {
      const unsendable = (error: unknown): void => this.#tell(type, id, invocation, error, mayHaveRun)
      this.sender.error(type, id, told, mayHaveRun, { cause: whole, stack: dispatcher.exposeStacks })?.catch(unsendable)
      // Only now, so that the caller has the first error before those of the calls that depend on it. For the same
      // reason, the answer of a call whose time ran out here stays until the caller's `cancel` comes.
      if (type === MessageType.error && invocation.kept) this.exports.release(-invocation.id)
    })
  }

  #admit(invocation: Invocation): boolean {
    const { calls } = this.limits
    const held = invocation.kept ? Math.max(this.running.size, this.exports.answers.size) : this.running.size
    const refusal = held < calls ? this.dispatcher.refuseCall?.(invocation.weight) : tooMany('calls', calls)
    if (refusal) invocation.refuse(refusal)
    else if (invocation.kept) this.exports.expect(invocation.id, this.sender.limits)
    return !refusal
  }

  /** Records a call that is still running. Most handlers answer synchronously, and are never recorded. */
  #track(invocation: Invocation): void {
    if (invocation.state !== 'open') return
    this.running.add(invocation)
    this.#weight += invocation.weight + Weight.call
    this.dispatcher.callsChanged?.()
    if (invocation.id) this.#byId.set(invocation.id, invocation)
    if (this.sender.session.state === 'ended' && invocation.id) invocation.abandon(closedHere())
  }

  /** Forgets the invocation, and says whether anyone waits for its answer. */
  #settle(invocation: Invocation): boolean {
    if (this.running.size && this.running.delete(invocation)) {
      this.#byId.delete(invocation.id)
      this.#weight -= invocation.weight + Weight.call
      this.dispatcher.callsChanged?.()
    }
    return invocation.state === 'open' && invocation.id !== 0
  }
}
