import { Guard } from '../connection/guard.js'
import type { HandshakeOptions, Role } from '../connection/handshake.js'
import type { Connection, Kite, Middleware } from '../kite/api.js'
import { Endpoint } from '../kite/endpoint.js'
import type { CloseOptions } from '../kite/options.js'
import { toPresent } from '../kite/platform.js'
import type { Stats } from '../kite/stats.js'
import { printable } from '../link/address.js'
import { collect } from '../methods/collect.js'
import { Emitter } from '../report/emitter.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { Acceptor } from './acceptor.js'
import { Addresses } from './addresses.js'
import type { Extension, ListenerParts } from './extension.js'
import type { HttpServer, ListenerOptions, ServerPlatform } from './options.js'

/** The events of everything that listens. */
export interface ListenerEvents {
  /** A kite has opened a session. */
  connection: [connection: Connection]
  /** A session has ended, and will not resume. */
  disconnect: [connection: Connection, reason: KiteError]
}

/** What `KiteServer`, `KontrolServer` and `Router` share: they take links from transports, and make connections of them. */
export class Listener extends Emitter<ListenerEvents> {
  /** @internal */
  protected readonly endpoint: Endpoint
  /** @internal */
  protected readonly acceptor: Acceptor
  readonly #options: ListenerOptions
  readonly #platform: ServerPlatform
  readonly #guard: Guard | undefined
  readonly #addresses: Addresses
  readonly #extensions: Extension[] = []

  /** @internal */
  constructor(options: ListenerOptions, platform: ServerPlatform, role?: Role) {
    const endpoint = new Endpoint(options, platform, role?.name ?? 'server')
    super(endpoint.settings.log)
    this.endpoint = endpoint
    this.#options = options
    this.#platform = platform
    const guard = options.auth ? platform.guard(options.auth, endpoint.settings.info) : undefined
    const present = toPresent(options.credentials, platform)
    const admit: HandshakeOptions['admit'] = async (connection) => {
      for (const extension of this.#extensions) if (extension.admit) await extension.admit(connection)
    }
    this.#guard = guard
    this.acceptor = new Acceptor(endpoint, { guard, present, role, admit }, options.maxConnections)
    this.#addresses = new Addresses(options, platform, {
      guarded: !!guard,
      accept: (link) => this.acceptor.accept(link),
      route: (path, shared) => this.#extensions.map((each) => each.route?.(path, shared)).find(Boolean),
      refused: (reason) => this.acceptor.refused(reason),
    })
    endpoint.connections.observe({
      added: (connection) => this.emit('connection', endpoint.faceOf(connection)),
      removed: (connection, error) => this.emit('disconnect', endpoint.faceOf(connection), error),
    })
  }

  /** Its id as a kite. */
  get id(): string {
    return this.endpoint.settings.info.id
  }

  /** The first address at which it listens. */
  get url(): string | undefined {
    return this.#addresses.first
  }

  /** Its sessions, including those that wait to resume. */
  get connections(): Connection[] {
    return this.endpoint.faces
  }

  /** Its description as a kite. */
  getKiteInfo(): KiteInfo {
    return { ...this.endpoint.settings.info }
  }

  /** Offers more methods, and tells connected kites. */
  expose(methods: object): this {
    this.endpoint.offer(collect(methods, 'plain'))
    return this
  }

  /** Wraps incoming calls. */
  use(middleware: Middleware): this {
    this.endpoint.methods.use(middleware)
    return this
  }

  /** Listens on a port or URL, and resolves to the address to dial. May be called for several. Port 0 takes a free one. */
  async listen(where?: number | string): Promise<string> {
    const wanted = this.#addresses.resolve(where)
    this.#checkRunning()
    await Promise.all(this.#extensions.map(({ starting }) => starting))
    const url = await this.#addresses.bind(wanted)
    this.#checkRunning()
    this.endpoint.settings.log('info', `Listening on ${printable(url)}`)
    for (const extension of this.#extensions) await extension.listening?.(url)
    return url
  }

  /** Takes WebSocket upgrades at `path`, by default the root, of a server whose other routes and upgrades it leaves alone. */
  attach(server: HttpServer, { path = '/' }: { path?: string } = {}): this {
    this.#checkRunning()
    this.#addresses.attach(server, path)
    return this
  }

  /** Takes a connection made elsewhere, of any kind that a kite's `transport` can be. */
  accept(transport: object): void {
    this.acceptor.accept(this.#platform.wrap(transport), { wrapped: true })
  }

  /** What it holds right now, and what its methods have done. */
  stats(): Stats {
    return this.endpoint.stats()
  }

  /** Stops listening and ends every session. Open calls fail at once, unless `drain` lets them finish first. */
  close(options: CloseOptions = {}): Promise<void> {
    const extensions = this.#extensions
    // It goes on listening during a drain, so that a call whose link drops can still resume and finish.
    return this.endpoint.close(options, {
      draining: () => Promise.all(extensions.map((extension) => extension.draining?.())),
      busy: () => extensions.some((extension) => extension.busy?.()),
      finish: () =>
        this.#addresses.close(
          Promise.all([this.endpoint.disconnect(), ...extensions.map((extension) => extension.close?.())]),
        ),
    })
  }

  /** @internal Sessions and handshakes. */
  get links(): number {
    return this.endpoint.connections.size + this.endpoint.handshaker.size
  }

  /** @internal */
  get parts(): ListenerParts {
    const { settings, methods, connections, faceOf } = this.endpoint
    const kiteInside: ListenerParts['kiteInside'] = (info, identity) => this.#kiteInside(info, identity)
    return { settings, methods, connections, faceOf, guard: this.#guard, kiteInside }
  }

  /** @internal */
  extend(extension: Extension, place?: 'first'): void {
    this.#extensions.push(extension)
    this.endpoint.connections.observe(extension, place)
  }

  #kiteInside(info: Partial<KiteInfo>, identity: Identity | undefined): Kite {
    const [near, transport] = this.#platform.pair()
    // Whoever asks for the kite holds it to its expiry.
    const guard = identity ? new Guard(() => ({ ...identity, expiresAt: undefined })) : this.#guard
    this.acceptor.accept(near, { internal: true, guard })
    const { limits, timeout, log: logger } = this.endpoint.settings
    const { tls, transports } = this.#options
    const shared = { limits, timeout, tls, transports, logger, logLevel: 'warning' }
    return this.#platform.kite({ ...info, ...shared, transport, auth: { type: 'inside', key: '' }, register: false })
  }

  #checkRunning(): void {
    if (this.endpoint.connections.state !== 'running') throw new Error('This listener has been closed')
  }
}
