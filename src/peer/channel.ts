import type { Invocation } from '../calls/invocation.js'
import type { Request } from '../calls/request.js'
import type { Credentials, Identity, KiteInfo } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { Connection } from './connection.js'
import type { Guard } from './guard.js'
import type { Host } from './host.js'
import type { Kite } from './kite.js'
import type { Service } from './methods/service.js'

/** What a connection holds right now. */
export interface Usage {
  /** Calls made and not yet answered. */
  pendingCalls: number
  /** Calls received whose handlers are running or queued. */
  runningCalls: number
  /** Live passed functions, in both directions. */
  callbacks: number
  /** Open streams, in both directions. */
  streams: number
  /** Bytes that the other end has not acknowledged. */
  bufferedBytes: number
}

export const noUsage = (): Usage => ({ pendingCalls: 0, runningCalls: 0, callbacks: 0, streams: 0, bufferedBytes: 0 })

export interface ChannelObserver {
  /** It has a link: its first, or one that resumes it. */
  linked?(channel: Channel): void
  suspended?(channel: Channel, cause: Error): void
  /** The other end's methods have changed, or it has begun to drain. */
  changed?(channel: Channel): void
  ended?(channel: Channel, error: KiteError): void
}

/** Takes the notices that a channel does not read itself, until the channel ends. */
export interface NoticeListener {
  notice(notice: Record<string, unknown>): void
  stop(): void
}

/** A conversation with one other kite, in whichever dialect. `Connection` is its public face. */
export abstract class Channel {
  state: 'new' | 'linked' | 'suspended' | 'ended' = 'new'
  /** What the other end is, beyond a kite. */
  role: 'router' | 'kontrol' | undefined
  /** Whether the other end made the first move. */
  inbound = false
  /** Set where callers need an identity, unless a method opts out. */
  guard: Guard | undefined
  lease: NoticeListener | undefined
  /** Whether the other end asked to stay out of the registry. */
  unlisted = false
  /** Whether a listener keeps it from the application: it has not logged in yet, or is the listener's own. */
  provisional = false
  /** Whether the other end is shutting down. */
  draining = false
  /** Set by each call in either direction, and cleared by whoever watches for idleness. */
  used = true
  identity: Identity | undefined
  /** Who a router verified this end to be, for the calls that it makes to itself. */
  ownIdentity: Identity | undefined
  authentication: Credentials | undefined
  methods: readonly string[] = []
  transport = ''
  service: Service
  observer: ChannelObserver | undefined
  otherEnd: Kite | undefined
  /** Resolves when the latest link has really closed. */
  closed: Promise<void> = Promise.resolve()
  readonly connection: Connection

  constructor(
    readonly host: Host,
    public info: KiteInfo,
  ) {
    this.service = host.service
    this.connection = new Connection(this)
  }

  /** Calls made and not yet answered. */
  abstract readonly load: number
  abstract send(request: Request): void
  /** Tells the other end something about this one, where the dialect can. */
  abstract notify(notice: Record<string, unknown>): void
  abstract usage(): Usage
  abstract close(error?: KiteError): void

  /** Gives up the current link, keeping the session where the dialect can. */
  abstract relink(why: string): void

  /** Whether a call or stream is under way, in either direction. */
  get busy(): boolean {
    const usage = this.usage()
    return usage.runningCalls + usage.pendingCalls + usage.streams + usage.bufferedBytes > 0
  }

  canCall(method: string): boolean {
    return this.methods.includes(method)
  }

  /** Older kites announce nothing, and so lack nothing. */
  lacks(method: string): boolean {
    return this.methods.length > 0 && !this.canCall(method)
  }

  /** In older dialects each call carries its own credentials. */
  identityOf(_invocation: Invocation): Identity | undefined {
    return this.identity
  }

  /** The names that the other end may know of. */
  offered(): string[] {
    return this.guard?.offered(this) ?? this.service.names
  }

  dispatch(invocation: Invocation): void {
    this.used = true
    this.service.dispatch(invocation, this)
  }

  unheard(invocation: Invocation, thrown: unknown): void {
    this.host.log('warning', `The one-way message "${invocation.method.slice(0, 256)}" failed`, thrown)
  }

  protected linked(transport: string): void {
    const { state, transport: before } = this
    this.state = 'linked'
    this.transport = transport
    this.host.linked(this, state)
    if (this.state === 'linked') this.observer?.linked?.(this)
    if (before && before !== transport) this.connection.emit('transport', transport)
  }

  suspended(cause: Error): void {
    this.state = 'suspended'
    this.host.log('info', `Lost the link to ${this.info.name}`, cause)
    this.host.observer.suspended?.(this, cause)
    this.observer?.suspended?.(this, cause)
  }

  protected changed(): void {
    this.host.observer.changed?.(this)
    this.observer?.changed?.(this)
  }

  protected finish(error: KiteError): void {
    if (this.state === 'ended') return
    this.state = 'ended'
    this.lease?.stop()
    this.observer?.ended?.(this, error)
    this.host.ended(this, error)
    this.connection.emit('close', error)
    this.otherEnd?.emit('close', error)
  }
}
