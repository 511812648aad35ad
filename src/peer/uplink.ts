import type { Request } from '../calls/request.js'
import { normaliseUrl, printable, schemeOf } from '../link/address.js'
import type { Link } from '../link/link.js'
import { after, type Timer } from '../link/time.js'
import { type KiteError, refusal } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import type { Outlet } from './caller.js'
import type { Channel } from './channel.js'
import { type Present, toPresent } from './credentials.js'
import { Emitter } from './emitter.js'
import type { Guard } from './guard.js'
import type { Handshake } from './handshake.js'
import type { Host } from './host.js'
import { meet, randomRank } from './meet.js'
import type { CommonOptions, KiteOptions, ReconnectOptions } from './options.js'
import { Route, type RoutePlan } from './route.js'

interface UplinkEvents {
  open: [channel: Channel]
  close: [error: KiteError]
  reconnecting: [error: KiteError]
  error: [error: KiteError]
  draining: []
  stopped: [error: KiteError, gaveUp: boolean]
}

/** Finds the transport for an address. Throws at once if there is none. */
export function dialler(host: Host, options: CommonOptions, url: string): () => Link | Promise<Link> {
  const transports = { ...host.platform.transports, ...options.transports }
  const scheme = schemeOf(url)
  const transport = Object.hasOwn(transports, scheme) ? transports[scheme] : undefined
  if (!transport?.dial)
    throw new TypeError(`Cannot dial ${printable(url)}: the schemes here are ${Object.keys(transports).join(', ')}`)
  return () => transport.dial?.(url, { tls: options.tls }) as Link | Promise<Link>
}

/** A kite's way to its other end: the addresses that it dials in turn, or the one transport that it wraps. */
export class Uplink extends Emitter<UplinkEvents> implements RoutePlan, Outlet {
  readonly route: Route
  readonly pauses: ReconnectOptions | undefined
  readonly wrapped: boolean
  present: Present
  readonly guard: Guard | undefined
  readonly #host: Host
  readonly #targets: { address: string; dial(): Link | Promise<Link> }[]
  readonly #reconnects: boolean
  readonly #unlisted: boolean
  #turn = 0
  /** Attempts since the route was started. */
  #tried = 0
  #opening: Promise<Channel> | undefined

  constructor(host: Host, options: KiteOptions) {
    super(host.log)
    const transport = options.transport ?? options.connection
    const urls = [options.url ?? []].flat().map((url) => normaliseUrl(url, host.platform.base))
    if (transport && urls.length) throw new TypeError('Give a kite a url or a transport, not both')
    this.#host = host
    this.present = toPresent(options.auth, host.platform)
    this.guard = options.demand ? host.platform.guard(options.demand, host.info) : undefined
    this.wrapped = !!transport
    this.#targets = urls.map((url) => ({ address: printable(url), dial: dialler(host, options, url) }))
    if (transport) {
      const link = host.platform.wrap(transport)
      this.#targets.push({ address: `the other end of the ${link.name}`, dial: () => link })
    }
    this.#reconnects = !transport && options.autoReconnect !== false
    this.#unlisted = options.register === false
    this.pauses = typeof options.autoReconnect === 'object' ? options.autoReconnect : undefined
    this.route = new Route(host, this)
  }

  get hasTarget(): boolean {
    return this.#targets.length > 0
  }

  /** The channel, while it has a link. */
  get channel(): Channel | undefined {
    return this.route.state === 'open' ? this.route.channel : undefined
  }

  /** Why nothing more will happen until someone connects. */
  get halted(): KiteError | undefined {
    if (this.#host.state === 'closed') return refusal('disconnect', 'The kite is closed')
    if (!this.hasTarget) return refusal('disconnect', 'The kite has no url or transport')
    const { state, failure } = this.route
    return state === 'idle' && failure ? refusal(failure.type, failure.message, failure.cause) : undefined
  }

  start(): void {
    if (this.#host.state === 'running' && this.hasTarget && !(this.wrapped && this.route.failure)) this.route.start()
  }

  send(request: Request): void {
    const halted = this.route.state === 'idle' && this.halted
    if (halted) request.fail(halted)
    else this.route.send(request)
  }

  lacks(method: string): boolean {
    return !!this.route.channel?.lacks(method)
  }

  /** Resolves when there is a link. Rejects when the route stops, or after `timeout` ms unless that is 0. */
  async whenOpen(timeout = 0): Promise<Channel> {
    if (this.channel) return this.channel
    if (this.halted) throw this.halted
    this.#opening ??= new Promise((resolve, reject) => {
      const opened = (channel: Channel): void => settle(() => resolve(channel))
      const stopped = (error: KiteError): void => settle(() => reject(error))
      const settle = (outcome: () => void): void => {
        this.#opening = undefined
        this.off('open', opened).off('stopped', stopped)
        outcome()
      }
      this.on('open', opened).on('stopped', stopped)
    })
    if (!timeout) return this.#opening
    let timer: Timer | undefined
    const late = new Promise<never>((_, reject) => {
      timer = after(timeout, () => reject(refusal('timeout', `Not ready after ${timeout} ms: ${this.route.reason}`)))
    })
    return Promise.race([this.#opening, late]).finally(() => clearTimeout(timer))
  }

  address(): string {
    return this.#targets[this.#turn]?.address ?? 'anything'
  }

  connect(handshake: Handshake, route: Route): void {
    // After a loss the next address comes first: one that went silent would use up the time to resume.
    if (this.#tried++) this.#turn = (this.#turn + 1) % this.#targets.length
    void meet(() => this.#targets[this.#turn]?.dial() as Link, {
      host: this.#host,
      handshake,
      rank: this.wrapped ? randomRank() : Rank.dialler,
      wrapped: this.wrapped,
      present: this.present,
      guard: this.guard,
      resume: route.channel,
      resumable: this.#reconnects,
      unlisted: this.#unlisted,
      observer: route,
    })
  }

  /** Without reconnection, a list of addresses is still tried once through. */
  persists(): boolean {
    return this.#host.state !== 'closed' && (this.#reconnects || this.#tried < this.#targets.length)
  }

  opened(channel: Channel): void {
    this.#tried = Infinity
    this.emit('open', channel)
  }

  /** A kite leaves a draining router at once if it knows another: its calls resume there. */
  draining(channel: Channel): void {
    if (channel.role && this.#reconnects && this.#targets.length > 1) channel.relink('it is shutting down')
    else this.emit('draining')
  }

  lost(error: KiteError, retrying: boolean): void {
    this.emit('close', error)
    if (retrying) this.emit('reconnecting', error)
  }

  failing(error: KiteError): void {
    this.#host.log('notice', error.message)
    // Giving up is the one event of an outage that has a set number of attempts.
    if (this.#reconnects && this.pauses?.maxAttempts === undefined) this.emit('error', error)
  }

  stopped(error: KiteError, gaveUp: boolean): void {
    this.#tried = 0
    this.emit('stopped', error, gaveUp)
    if (!gaveUp) return
    this.#host.log('warning', error.message)
    this.emit('error', error)
  }
}
