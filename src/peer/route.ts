import type { Request } from '../calls/request.js'
import { Waiting } from '../calls/waiting.js'
import { LinkRefused } from '../link/link.js'
import { after, backoff, type Timer } from '../link/time.js'
import { KiteError, messageOf, refusal } from '../wire/error.js'
import type { Channel, ChannelObserver } from './channel.js'
import { Handshake } from './handshake.js'
import type { Host } from './host.js'
import type { ReconnectOptions } from './options.js'

/** What differs between the way to a server, to a router and to a peer. */
export interface RoutePlan {
  readonly pauses?: ReconnectOptions
  /** What is being dialled, for messages. */
  address(): string
  /** Starts the handshake, with the route as the observer and `route.channel` as the session to resume. */
  connect(handshake: Handshake, route: Route): void
  /** Whether to dial again when there is no session to resume. */
  persists(route: Route): boolean
  opened?(channel: Channel): void
  /** The other end is shutting down. */
  draining?(channel: Channel): void
  /** An open route lost its link. */
  lost?(error: KiteError, retrying: boolean): void
  /** The first attempt of an outage failed, and others will follow. */
  failing?(error: KiteError): void
  /** The route has stopped trying. `gaveUp` is false when it was told to, or had no reason to go on. */
  stopped?(error: KiteError, gaveUp: boolean): void
}

const STABLE_AFTER = 1000
const NOT_NEEDED = new Error('no longer needed')

/** Keeps a channel to one target alive: dials, resumes, backs off, and holds calls while there is no link. */
export class Route implements ChannelObserver {
  /** `holding`: it still has its link, but keeps new calls for the next one. */
  state: 'idle' | 'connecting' | 'pausing' | 'open' | 'holding' = 'idle'
  /** The current session, linked or waiting to resume. */
  channel: Channel | undefined
  /** Why the route is not open. */
  failure: KiteError | undefined
  readonly waiting: Waiting
  readonly #host: Host
  readonly #plan: RoutePlan
  #handshake: Handshake | undefined
  #timer: Timer | undefined
  /** Pauses so far, which sets the length of the next. */
  #pauses = 0
  /** Failed attempts in this outage. */
  #failures = 0
  #flaps = 0
  #openedAt: number | undefined

  constructor(host: Host, plan: RoutePlan) {
    this.#host = host
    this.#plan = plan
    this.waiting = new Waiting(host.limits, () => this.reason)
  }

  get reason(): string {
    return this.failure?.message ?? `not connected to ${this.#plan.address()} yet`
  }

  /** Calls that wait here or for their answers. */
  get load(): number {
    return this.waiting.size + (this.channel?.load ?? 0)
  }

  start(): void {
    if (this.state !== 'idle') return
    this.#pauses = this.#failures = 0
    this.failure = undefined
    this.#connect()
  }

  send(request: Request): void {
    if (this.state === 'open') (this.channel as Channel).send(request)
    else this.waiting.add(request)
  }

  stop(error: KiteError, gaveUp = false): void {
    const { channel, state } = this
    this.#cancelAttempt()
    this.state = 'idle'
    this.channel = undefined
    this.failure = error
    channel?.close(gaveUp ? error : undefined)
    if (state === 'open') this.#plan.lost?.(error, false)
    this.#plan.stopped?.(error, gaveUp)
    this.waiting.reject(error)
  }

  linked(channel: Channel): void {
    const wasOpen = this.state === 'open'
    this.#cancelAttempt()
    this.state = 'open'
    this.channel = channel
    this.failure = undefined
    this.#openedAt = performance.now()
    this.waiting.flush((request) => this.send(request))
    if (!wasOpen) this.#plan.opened?.(channel)
  }

  suspended(channel: Channel, cause: Error): void {
    if (channel !== this.channel) return
    this.#lose(refusal('disconnect', `Lost the link to ${this.#plan.address()}: ${cause.message}`, cause))
  }

  changed(channel: Channel): void {
    if (channel === this.channel && channel.draining) this.#plan.draining?.(channel)
  }

  ended(channel: Channel, error: KiteError): void {
    if (channel !== this.channel) return
    this.channel = undefined
    if (!this.#plan.persists(this))
      this.stop(error.type === 'authenticationError' ? error : refusal('disconnect', error.message, error))
    else if (this.state === 'open' || this.state === 'holding') this.#lose(error)
  }

  #lose(error: KiteError): void {
    // A link that dies as soon as it opens keeps backing off, or the two ends would spin.
    const stable = performance.now() - (this.#openedAt ?? 0) > STABLE_AFTER
    this.#pauses = stable ? 0 : this.#flaps
    this.#flaps = stable ? 0 : this.#flaps + 0.5
    this.failure = error
    this.#failures = 0
    this.#pause()
    this.#plan.lost?.(error, true)
  }

  #connect(): void {
    const { limits, resumeWithin } = this.#host
    // While a session waits, an attempt that hangs must leave time for another.
    const timeout = this.channel ? Math.min(Math.max(resumeWithin / 2.5, 1000), limits.handshakeTimeout) : undefined
    const handshake = new Handshake(this.#host, timeout)
    this.state = 'connecting'
    this.#handshake = handshake
    handshake.outcome.catch((cause) => this.#handshake === handshake && this.#fail(cause))
    this.#plan.connect(handshake, this)
  }

  #fail(cause: unknown): void {
    const type = cause instanceof KiteError && cause.type !== 'genericError' ? cause.type : 'disconnect'
    const error = refusal(type, `Could not connect to ${this.#plan.address()}: ${messageOf(cause)}`, cause)
    const everOpen = this.#openedAt !== undefined
    const hopeless = cause instanceof LinkRefused || type === 'invalidResponse' || type === 'tooLarge'
    const final = type === 'authenticationError' || type === 'permissionDenied' || (hopeless && !everOpen)
    const spent = ++this.#failures > (this.#plan.pauses?.maxAttempts ?? Infinity) - Number(everOpen)
    this.#handshake = undefined
    this.failure = error
    if (final || spent || !(this.channel || this.#plan.persists(this))) this.stop(error, true)
    else {
      this.#pause()
      if (this.#failures === 1) this.#plan.failing?.(error)
    }
  }

  #pause(): void {
    const { minDelay = 100, maxDelay = 5000 } = this.#plan.pauses ?? {}
    const cap = this.channel ? Math.min(maxDelay, Math.max(this.#host.resumeWithin / 10, minDelay)) : maxDelay
    this.state = 'pausing'
    this.#timer = after(backoff(this.#pauses++, minDelay, cap), () => this.#connect())
  }

  #cancelAttempt(): void {
    const handshake = this.#handshake
    this.#handshake = undefined
    clearTimeout(this.#timer)
    handshake?.abort(NOT_NEEDED)
  }
}
