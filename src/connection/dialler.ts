import type { Request } from '../calls/request.js'
import { Waiting } from '../calls/waiting.js'
import { LinkRefused } from '../link/link.js'
import { after, backoff, type Timer } from '../util/time.js'
import { ANONYMOUS } from '../wire/description.js'
import { isDismissal, KiteError, messageOf, refusal, unauthenticated } from '../wire/error.js'
import type { Connection, ConnectionObserver } from './connection.js'
import { type Handshake, type HandshakeOptions, tooSlow } from './handshake.js'
import { NativeConnection } from './native-connection.js'
import type { Settings } from './settings.js'

/** How a kite tries again. */
export interface ReconnectOptions {
  /** Milliseconds before the first retry, at most. Default 100. */
  minDelay?: number
  /** The pause doubles up to this. Default 5,000. */
  maxDelay?: number
  /** Retries in one outage before the kite gives up. Default: no limit. */
  maxAttempts?: number
}

/** What a dialler decides of a handshake. */
export type Redial = Pick<HandshakeOptions, 'serial' | 'resume' | 'dialler' | 'returning' | 'timeout'>

/** What differs between the way to a server, to a router and to a peer. */
export interface DialPlan {
  readonly pauses?: ReconnectOptions
  /** Whether its attempts may have to queue behind a crowd. */
  readonly queues?: boolean
  /** What is being dialled, for messages. */
  address(): string
  connect(redial: Redial): Handshake
  /** What keeps any attempt from dialling, such as a router that is away. */
  obstacle?(): string | undefined
  /** Whether to dial again when there is no session to resume. */
  persists(): boolean
  opened?(connection: Connection): void
  /** The other end is shutting down. */
  draining?(connection: Connection): void
  /** `replace` has brought a new connection. The old one is now the plan's to close. */
  replaced?(old: Connection): void
  /** It has logged in as another user than before. The calls that waited have failed. */
  userChanged?(error: KiteError): void
  /** An open dialler lost its link. */
  lost?(error: KiteError, retrying: boolean): void
  /** The first attempt of an outage failed, and others will follow. */
  failing?(error: KiteError): void
  /** The dialler has stopped trying. `gaveUp` is false when it was told to, or had no reason to go on. */
  stopped?(error: KiteError, gaveUp: boolean): void
}

/** `holding`: it still has its link, but keeps new calls for the next one. */
type DiallerState = 'idle' | 'connecting' | 'pausing' | 'open' | 'holding'

const STABLE_AFTER = 1000
/** Where a balancer may pick the same end again, this many attempts to replace a connection follow each other closely. */
const QUICK_TRIES = 16
const QUICK_PAUSE = 20
/** Attempts that may be under way together. */
const MAX_ATTEMPTS = 8
/** How long a listener's crowd may need to get in again. */
const CROWD_WAIT = 90_000
const NOT_NEEDED = new Error('no longer needed')

/** Keeps a connection to one target alive: dials, resumes, backs off, and holds calls while there is no link. */
export class Dialler implements ConnectionObserver {
  readonly #settings: Pick<Settings, 'limits' | 'types' | 'resumeWithin' | 'unref'>
  readonly #plan: DialPlan
  readonly #waiting: Waiting
  #state: DiallerState = 'idle'
  #connection: Connection | undefined
  #failure: KiteError | undefined
  /** Oldest first. */
  readonly #attempts = new Set<Handshake>()
  #serial = 0
  #timer: Timer | undefined
  /** Pauses so far, which sets the length of the next. */
  #pauses = 0
  /** Failed attempts in this outage. */
  #failures = 0
  #flaps = 0
  #openedAt: number | undefined
  /** Until when the last session could have resumed. Others wait for this kite that long, so it keeps its pauses short. */
  #missedUntil = 0
  #patience = 0
  #replacing = false
  /** Who the other end took this kite for on its last link. */
  #username: unknown
  /** The attempt whose refusal is not final. */
  #outdated = 0

  constructor(settings: Pick<Settings, 'limits' | 'types' | 'resumeWithin' | 'unref'>, plan: DialPlan) {
    this.#settings = settings
    this.#plan = plan
    this.#waiting = new Waiting(settings, () => this.reason)
  }

  get state(): DiallerState {
    return this.#state
  }

  /** The current one, linked or waiting to resume. */
  get connection(): Connection | undefined {
    return this.#connection
  }

  /** Why it is not open. */
  get failure(): KiteError | undefined {
    return this.#failure
  }

  /** Calls that wait for a link. */
  get waiting(): number {
    return this.#waiting.size
  }

  get reason(): string {
    return this.#plan.obstacle?.() ?? this.#failure?.message ?? `not connected to ${this.#plan.address()} yet`
  }

  /** Calls that wait here or for their answers. */
  get load(): number {
    return this.#waiting.size + (this.#connection?.load ?? 0)
  }

  start(): void {
    if (this.#state !== 'idle') return
    this.#pauses = this.#failures = 0
    this.#failure = this.#username = undefined
    this.#connect()
  }

  send(request: Request): void {
    if (this.#state === 'open') (this.#connection as Connection).send(request)
    else this.#waiting.add(request)
  }

  /** Dials for a new connection, and goes on using the present one until it has that. */
  replace(quickly: boolean, tries = 0): void {
    if (this.#state !== 'open' || (!tries && this.#replacing)) return
    const { minDelay = 100, maxDelay = 5000 } = this.#plan.pauses ?? {}
    const slow = quickly ? tries - QUICK_TRIES : tries
    this.#replacing = true
    this.#attempt({ returning: true }, () => {
      const pause = slow < 0 ? QUICK_PAUSE : backoff(slow, minDelay, Math.min(maxDelay, 10 * minDelay))
      this.#timer = after(pause, () => this.replace(quickly, tries + 1), this.#settings.unref)
    })
  }

  /** The network may be back, or have changed: it dials now, or finds out whether its link still works. */
  wake(): void {
    if (this.#state === 'pausing' || this.#state === 'connecting') this.#connect()
    else if (this.#connection instanceof NativeConnection) this.#connection.probe()
  }

  /** The credentials may have changed since the attempt that is under way presented them. */
  outdate(): void {
    this.#outdated = this.#serial
  }

  /** Keeps new calls for the next link, while the present one finishes those that it has. */
  hold(): void {
    this.#state = 'holding'
  }

  stop(error: KiteError, gaveUp = false): void {
    const [connection, state] = [this.#connection, this.#state]
    this.#cancelAttempts()
    this.#state = 'idle'
    this.#connection = undefined
    this.#failure = error
    connection?.close(gaveUp ? error : undefined)
    if (state === 'open') this.#plan.lost?.(error, false)
    this.#plan.stopped?.(error, gaveUp)
    this.#waiting.reject(error)
  }

  linked(connection: Connection): void {
    const wasOpen = this.#state === 'open'
    const before = connection === this.#connection ? undefined : this.#connection
    const replaced = wasOpen ? before : undefined
    // One that has asked for this same session will take it over at the other end, so it must finish here too.
    this.#cancelAttempts(connection === this.#connection)
    this.#connection = connection
    // What the last session never sent is older than what waits here, so it comes back before anything goes on.
    if (before && !wasOpen) {
      this.#state = 'holding'
      before.close(refusal('disconnect', 'The other end has restarted, or ended the session'))
      // A listener of its end may have stopped this.
      if (this.#connection !== connection) return
    }
    this.#checkUser(connection)
    this.#state = 'open'
    this.#failure = undefined
    this.#openedAt = performance.now()
    this.#waiting.flush((request) => this.send(request))
    if (!wasOpen || replaced) this.#plan.opened?.(connection)
    if (replaced) this.#plan.replaced?.(replaced)
    if (!wasOpen) this.changed(connection)
  }

  suspended(connection: Connection, cause: Error): void {
    if (connection !== this.#connection) return
    this.#lose(connection, refusal('disconnect', `Lost the link to ${this.#plan.address()}: ${cause.message}`, cause))
  }

  changed(connection: Connection): void {
    if (connection === this.#connection && connection.draining) this.#plan.draining?.(connection)
  }

  ended(connection: Connection, error: KiteError): void {
    if (connection !== this.#connection) return
    this.#connection = undefined
    if (isDismissal(error)) this.stop(error, true)
    else if (!this.#plan.persists())
      this.stop(error.type === 'authenticationError' ? error : refusal('disconnect', error.message, error))
    else if (this.#state === 'open' || this.#state === 'holding') this.#lose(connection, error)
  }

  /** Someone else may have signed in during an outage. What was asked as one user must not run as another. */
  #checkUser(connection: Connection): void {
    const before = this.#username
    this.#username = connection instanceof NativeConnection ? connection.welcome.username : undefined
    if (!before || before === ANONYMOUS || before === this.#username) return
    const error = unauthenticated(`The kite was logged in as "${before}", and is now "${this.#username}"`)
    this.#waiting.reject(error)
    this.#plan.userChanged?.(error)
  }

  #lose(connection: Connection, error: KiteError): void {
    const { resumeWithin } = connection
    this.#cancelAttempts()
    this.#patience = resumeWithin || this.#settings.resumeWithin
    this.#missedUntil = performance.now() + this.#patience
    // A link that dies as soon as it opens keeps backing off, or the two ends would spin.
    const stable = performance.now() - (this.#openedAt ?? 0) > STABLE_AFTER
    this.#pauses = stable ? 0 : this.#flaps
    this.#flaps = stable ? 0 : this.#flaps + 0.5
    this.#failure = error
    this.#failures = 0
    this.#pause()
    this.#plan.lost?.(error, true)
  }

  #connect(): void {
    this.#state = 'connecting'
    clearTimeout(this.#timer)
    for (const oldest of this.#attempts) if (this.#attempts.size >= MAX_ATTEMPTS) this.#cancel(oldest)
    if (this.#connection || performance.now() < this.#missedUntil) this.#hedge()
    const redial = { resume: this.#connection, returning: this.#failure !== undefined, timeout: this.#queueTime() }
    this.#attempt(redial, (cause, latest) => {
      if (latest && this.#state === 'connecting') this.#fail(cause)
    })
  }

  /**
   * The oldest attempt keeps its place for longer than usual. A busy listener accepts sockets in the
   * order they came. If all gave up before their turn, it would meet only abandoned ones, for ever.
   */
  #queueTime(): number | undefined {
    const keepsPlace = this.#plan.queues && !this.#attempts.size
    return keepsPlace && CROWD_WAIT > this.#settings.limits.handshakeTimeout ? CROWD_WAIT : undefined
  }

  /** While a session waits, here or behind a router, an attempt that hangs must leave time for another. It may only be slow, so it goes on. */
  #hedge(): void {
    this.#timer = after(
      Math.max(this.#patience / 2.5, 1000),
      () => {
        if (this.#plan.obstacle?.()) this.#hedge()
        else this.#connect()
      },
      this.#settings.unref,
    )
  }

  /** One with a longer `timeout` counts as failed at the usual time, so that others follow, and may still succeed. */
  #attempt(redial: Omit<Redial, 'serial' | 'dialler'>, failed: (cause: unknown, latest: boolean) => void): void {
    const serial = ++this.#serial
    const handshake = this.#plan.connect({ ...redial, serial, dialler: this })
    this.#attempts.add(handshake)
    const { limits, unref } = this.#settings
    const fail = (cause: unknown): void => failed(cause, serial === this.#serial)
    const overdue =
      redial.timeout && after(limits.handshakeTimeout, () => fail(tooSlow(limits.handshakeTimeout)), unref)
    const end = (): boolean => {
      clearTimeout(overdue)
      return this.#attempts.delete(handshake)
    }
    handshake.outcome.then(end, (cause) => end() && fail(cause))
  }

  #fail(cause: unknown): void {
    const type = cause instanceof KiteError && cause.type !== 'genericError' ? cause.type : 'disconnect'
    const error = refusal(type, `Could not connect to ${this.#plan.address()}: ${messageOf(cause)}`, cause)
    const everOpen = this.#openedAt !== undefined
    const hopeless = cause instanceof LinkRefused || type === 'invalidResponse' || type === 'tooLarge'
    const refused = type === 'authenticationError' && this.#outdated !== this.#serial
    const final = refused || type === 'permissionDenied' || (hopeless && !everOpen)
    const spent = ++this.#failures > (this.#plan.pauses?.maxAttempts ?? Infinity) - Number(everOpen)
    this.#failure = error
    if (final || spent || !(this.#connection || this.#plan.persists())) this.stop(error, true)
    else {
      this.#pause(cause instanceof KiteError ? cause.retryAfter : 0)
      if (this.#failures === 1) this.#plan.failing?.(error)
    }
  }

  #pause(retryAfter = 0): void {
    const { minDelay = 100, maxDelay = 5000 } = this.#plan.pauses ?? {}
    const missed = performance.now() < this.#missedUntil
    const cap = missed ? Math.min(maxDelay, Math.max(this.#patience / 20, minDelay)) : maxDelay
    const pause = Math.max(backoff(this.#pauses++, minDelay, cap), retryAfter * (1 + Math.random()))
    this.#state = 'pausing'
    clearTimeout(this.#timer)
    this.#timer = after(pause, () => this.#connect(), this.#settings.unref)
  }

  #cancelAttempts(spareCommitted = false): void {
    this.#replacing = false
    clearTimeout(this.#timer)
    for (const handshake of this.#attempts) if (!(spareCommitted && handshake.committed)) this.#cancel(handshake)
  }

  #cancel(handshake: Handshake): void {
    this.#attempts.delete(handshake)
    handshake.abort(NOT_NEEDED)
  }
}
