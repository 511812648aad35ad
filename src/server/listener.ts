import { isLoopback, normaliseUrl, printable, schemeOf } from '../link/address.js'
import type { Link } from '../link/link.js'
import type { Page, Site } from '../link/site.js'
import type { Listening } from '../link/transport.js'
import type { Channel } from '../peer/channel.js'
import type { Connection } from '../peer/connection.js'
import { type Present, toPresent } from '../peer/credentials.js'
import { Emitter } from '../peer/emitter.js'
import { Guard } from '../peer/guard.js'
import { Handshake, type Meeting } from '../peer/handshake.js'
import { Host, type HostObserver, type Stats } from '../peer/host.js'
import type { Kite } from '../peer/kite.js'
import { meet } from '../peer/meet.js'
import { collect } from '../peer/methods/collect.js'
import type { Middleware } from '../peer/methods/method.js'
import type { CloseOptions, CommonOptions, Demanded, Presented } from '../peer/options.js'
import type { Platform } from '../peer/platform.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { type KiteError, messageOf } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import { OriginGuard } from './origins.js'

/** The options of everything that listens. */
export interface ListenerOptions extends CommonOptions {
  /** What it demands of kites. Left out, it is open on loopback and refuses to start on any other address. */
  auth?: Demanded
  /** What it presents to a kite that demands credentials of it. */
  credentials?: Presented
  /** The address that a bare port binds. Default 127.0.0.1. */
  host?: string
  /** The port that `listen()` binds when it is given none. Default: any free one. */
  port?: number
  /** Pages that may connect, such as `https://app.example.com`, besides its own. `*` allows all. */
  origins?: readonly string[]
  /** Further names under which it may be reached while it is open on loopback, as behind a reverse proxy. */
  hosts?: readonly string[]
  /** Sessions and handshakes at once. Default 100,000. */
  maxConnections?: number
}

/** The events of everything that listens. */
export interface ListenerEvents {
  /** A kite has opened a session. */
  connection: [connection: Connection]
  /** A session has ended, and will not resume. */
  disconnect: [connection: Connection, reason: KiteError]
}

/** An `http.Server` or `https.Server`. */
export interface HttpServer {
  /** Where it is bound. */
  address(): { address: string } | string | null
  /** Tells it from a plain TCP server. It is never called. */
  closeAllConnections(): void
}

/** @internal */
export interface ServerPlatform extends Platform {
  attach(server: HttpServer, path: string, site: Site): Listening
}

const unguarded = (address: string): string =>
  `Refusing to listen on ${address} with no authentication. Set auth, or auth: false to let anyone connect`

/** What `KiteServer`, `KontrolServer` and `Router` share: they take links from transports, and make connections of them. */
export class Listener extends Emitter<ListenerEvents> {
  /** @internal */
  readonly host: Host
  /** @internal */
  readonly guard: Guard | undefined
  /** @internal Those who follow the channels, in order. */
  readonly observers: HostObserver[] = []
  /** @internal What it serves over plain HTTP. */
  readonly routes: ((path: string, shared: boolean) => Page | undefined)[] = []
  /** @internal What else ends when it closes. */
  readonly closers: (() => unknown)[] = []
  /** @internal */
  role: Meeting['role']
  /** @internal Links that were turned away. */
  refusals = 0
  readonly #options: ListenerOptions
  readonly #platform: ServerPlatform
  readonly #present: Present
  readonly #site: Site
  readonly #listenings: Listening[] = []
  #closing: Promise<void> | undefined

  /** @internal */
  constructor(options: ListenerOptions, platform: ServerPlatform, defaultName: string) {
    const host = new Host(options, platform, defaultName)
    super(host.log)
    this.host = host
    this.#options = options
    this.#platform = platform
    this.guard = options.auth ? platform.guard(options.auth, host.info) : undefined
    this.#present = toPresent(options.credentials, platform)
    const origins = new OriginGuard(options, !!this.guard)
    this.#site = {
      tls: options.tls,
      accept: (link) => this.#accept(link),
      route: (path, shared) => this.routes.map((route) => route(path, shared)).find(Boolean),
      refuses: (request, boundTo) => {
        const reason = this.#exposes(boundTo) ? unguarded(String(boundTo)) : origins.refuses(request, boundTo)
        if (reason) this.#refused(reason)
        return reason
      },
    }
    const each = (tell: (observer: HostObserver) => void): void => this.observers.forEach(tell)
    host.observer = {
      linked: (channel) => each((observer) => observer.linked?.(channel)),
      suspended: (channel, cause) => each((observer) => observer.suspended?.(channel, cause)),
      changed: (channel) => each((observer) => observer.changed?.(channel)),
      ended: (channel, error) => each((observer) => observer.ended?.(channel, error)),
      added: (channel) => channel.provisional || this.emit('connection', channel.connection),
      removed: (channel, error) => channel.provisional || this.emit('disconnect', channel.connection, error),
    }
  }

  /** Its id as a kite. */
  get id(): string {
    return this.host.info.id
  }

  /** The first address at which it listens. */
  get url(): string | undefined {
    return this.#listenings.find(({ url }) => url)?.url
  }

  /** Its sessions, including those that wait to resume. */
  get connections(): Connection[] {
    return this.host.connections
  }

  /** Its description as a kite. */
  getKiteInfo(): KiteInfo {
    return { ...this.host.info }
  }

  /** Offers more methods, and tells connected kites. */
  expose(methods: object): this {
    this.host.offer(collect(methods, 'plain'))
    return this
  }

  /** Wraps incoming calls. */
  use(middleware: Middleware): this {
    this.host.service.use(middleware)
    return this
  }

  /** Listens on a port or URL, and resolves to the address to dial. May be called for several. Port 0 takes a free one. */
  async listen(where: number | string = this.#options.port ?? 0): Promise<string> {
    const { host = '127.0.0.1', transports } = this.#options
    const bare = /^\d+$/.test(String(where).trim())
    if (bare ? Number(where) > 65535 : typeof where !== 'string') throw new TypeError(`${where} is not a port`)
    const url = normaliseUrl(
      bare ? `ws://${/^[^[].*:/.test(host) ? `[${host}]` : host}:${Number(where)}` : String(where),
    )
    const all = { ...this.#platform.transports, ...transports }
    const scheme = schemeOf(url)
    const transport = Object.hasOwn(all, scheme) ? all[scheme] : undefined
    if (!transport?.listen)
      throw new TypeError(`Cannot listen on ${printable(url)}: the schemes here are ${Object.keys(all).join(', ')}`)
    if (/^(wss?|tcp|tls|dnode)$/.test(scheme) && this.#exposes(new URL(url).hostname))
      throw new Error(unguarded(printable(url)))
    this.#checkRunning()
    await this.starting
    let listening: Listening
    try {
      listening = await transport.listen(url, this.#site)
    } catch (cause) {
      const error = new Error(`Cannot listen on ${printable(url)}: ${messageOf(cause)}`, { cause })
      throw Object.assign(error, { code: (cause as { code?: string }).code })
    }
    if (this.host.state !== 'running') await listening.close()
    this.#checkRunning()
    this.#listenings.push(listening)
    this.host.log('info', `Listening on ${printable(listening.url)}`)
    await this.started?.(listening.url)
    return listening.url
  }

  /** Takes WebSocket upgrades at `path`, by default the root, of a server whose other routes and upgrades it leaves alone. */
  attach(server: HttpServer, { path = '/' }: { path?: string } = {}): this {
    const bound = server.address()
    this.#checkRunning()
    if (typeof bound === 'object' && this.#exposes(bound?.address)) throw new Error(unguarded(String(bound?.address)))
    this.#listenings.push(this.#platform.attach(server, path, this.#site))
    return this
  }

  /** Takes a connection made elsewhere, of any kind that a kite's `transport` can be. */
  accept(transport: object): void {
    this.#accept(this.#platform.wrap(transport), { wrapped: true })
  }

  /** @internal A kite within this process, connected to this listener as this identity, and hidden from the application. */
  kiteInside(info: Partial<KiteInfo>, identity: Identity | undefined): Kite {
    const [near, transport] = this.#platform.pair()
    const admit = async (channel: Channel): Promise<void> => {
      channel.provisional = true
      await this.admit?.(channel)
    }
    // Whoever asks for the kite holds it to its expiry.
    this.#accept(near, {
      admit,
      guard: identity ? new Guard(() => ({ ...identity, expiresAt: undefined })) : this.guard,
    })
    const { limits, timeout, log: logger } = this.host
    const { tls, transports } = this.#options
    const auth = { type: 'inside', key: '' }
    return this.#platform.kite({
      ...info,
      transport,
      auth,
      register: false,
      limits,
      timeout,
      tls,
      transports,
      logger,
      logLevel: 'warning',
    })
  }

  /** What it holds right now, and what its methods have done. */
  stats(): Stats {
    return this.host.stats()
  }

  /** Stops listening and ends every session. Open calls fail at once, unless `drain` lets them finish first. */
  close(options: CloseOptions = {}): Promise<void> {
    const { host } = this
    const finish = async (): Promise<void> => {
      const listenings = this.#listenings.splice(0)
      await Promise.all([
        host.close(),
        ...this.closers.map((close) => close()),
        ...listenings.map((listening) => listening.close()),
      ])
      for (const listening of listenings) listening.destroy?.()
    }
    if (host.state === 'running' && options.drain) {
      // It goes on listening meanwhile, so that a call whose link drops can still resume and finish.
      const drained = host.drain(options, () => this.otherWork?.() ?? 0)
      this.#closing = Promise.all([drained, this.draining?.()]).then(finish)
    } else if (host.state !== 'closed' && !options.drain) this.#closing = finish()
    return this.#closing as Promise<void>
  }

  /** @internal What `listen` waits for. */
  starting: Promise<void> | undefined
  /** @internal Runs after each `listen`. */
  started?(url: string): Promise<void>
  /** @internal */
  draining?(): Promise<void>
  /** @internal What a drain waits for, besides calls. */
  otherWork?(): number
  /** @internal See `Meeting`. */
  admit?(channel: Channel): Promise<void>

  readonly #admit = (channel: Channel): Promise<void> | undefined => this.admit?.(channel)

  #checkRunning(): void {
    if (this.host.state !== 'running') throw new Error('This listener has been closed')
  }

  #exposes(address: string | undefined): boolean {
    return this.#options.auth === undefined && address !== undefined && !isLoopback(address)
  }

  #refused(reason: unknown): void {
    this.refusals++
    this.host.log('notice', 'Refused a connection', reason)
  }

  #accept(link: Link, special?: Partial<Meeting>): void {
    const { host, guard, role } = this
    const handshake = new Handshake(host)
    handshake.outcome.catch((error) => this.#refused(error))
    if (host.state === 'closed') handshake.abort(new Error('the listener is closed'))
    if (host.channels.size + host.handshakes.size > (this.#options.maxConnections ?? 100_000))
      handshake.abort(new Error('there are too many connections (maxConnections)'))
    const admit = this.#admit
    void meet(() => link, {
      host,
      handshake,
      guard,
      role,
      admit,
      rank: Rank.listener,
      present: this.#present,
      resumable: true,
      ...special,
    })
  }
}
