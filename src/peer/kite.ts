import type { Request } from '../calls/request.js'
import type { KiteInfo } from '../wire/description.js'
import { closedHere, type KiteError, refusal } from '../wire/error.js'
import type { Query } from '../wire/registry.js'
import { call, type Outlet, send, tell } from './caller.js'
import { Channel } from './channel.js'
import type { Connection } from './connection.js'
import { Conversation } from './conversation.js'
import { Kontrol, type KontrolParts } from './discovery/kontrol.js'
import { Mesh } from './discovery/mesh.js'
import { Emitter } from './emitter.js'
import { Host, type Stats } from './host.js'
import { collect } from './methods/collect.js'
import type { Middleware } from './methods/method.js'
import { Service } from './methods/service.js'
import type { CallOptions, CloseOptions, KiteOptions, SendOptions, Upgrade } from './options.js'
import { Peer, type PeerOptions } from './peer.js'
import type { Platform } from './platform.js'
import { createRemote, type Remote, type Untyped } from './remote.js'
import { Uplink } from './uplink.js'

/** The events of a `Kite`. */
export interface KiteEvents {
  /** It has a link to its other end: the first, or a new one. */
  open: []
  /** That link is gone. */
  close: [reason: KiteError]
  /** It is trying to get a new one. Once per outage. */
  reconnecting: [reason: KiteError]
  /** Another kite has reached this one. */
  connection: [connection: Connection]
  /** It could not connect. Never throws for want of a listener. */
  error: [error: KiteError]
}

/** What `webrtc()` makes: told of each relayed conversation as it gets a link. */
export interface UpgradeDriver extends Upgrade {
  attend(host: Host): (conversation: Conversation) => void
}

/**
 * An endpoint that offers methods and calls those of its other end, whoever dialled.
 * `T` is the type of the other end's methods, for `remote`.
 */
export class Kite<T = Untyped> extends Emitter<KiteEvents> {
  /** @internal */
  readonly host: Host
  /** @internal Either this kite's own way out, or the channel of the connection whose other end it stands for. */
  readonly way: Mesh | Channel
  readonly #outlet: Outlet
  #remote: Remote<T> | undefined
  #kontrol: Kontrol | undefined
  #closing: Promise<void> | undefined

  /** @internal */
  constructor(given: string | KiteOptions | Channel, platform: Platform) {
    const options: KiteOptions | Channel = typeof given === 'string' ? { url: given } : given
    const host = options instanceof Channel ? options.host : new Host(options, platform, 'kite')
    super(host.log)
    this.host = host
    if (options instanceof Channel) {
      this.way = options
      this.#outlet = { send: (request: Request) => options.send(request), lacks: (method) => options.lacks(method) }
      return
    }
    const uplink = new Uplink(host, options)
    const mesh = new Mesh(host, uplink, options)
    const upgrade = (options.upgrade as UpgradeDriver | undefined)?.attend(host)
    this.way = mesh
    this.#outlet = uplink
    host.observer = {
      linked: (channel) => {
        if (channel.observer === uplink.route) mesh.linked(channel)
        else if (channel instanceof Conversation && channel.transport === 'relay') upgrade?.(channel)
      },
      added: (channel) => {
        const reached = channel.observer === uplink.route ? uplink.wrapped && !channel.role : channel.inbound
        if (reached) this.emit('connection', channel.connection)
      },
    }
    uplink.on('open', () => this.emit('open'))
    for (const event of ['close', 'reconnecting', 'error'] as const)
      uplink.on(event, (error) => this.emit(event, error))
    uplink.on('stopped', (error) => {
      // Refused for good, a kite has no standing with its peers either. Otherwise only its circuits are lost.
      const refused = error.type === 'authenticationError' || error.type === 'permissionDenied'
      if (refused) mesh.stop(error)
      for (const channel of [...host.channels]) if (refused || channel.transport === 'relay') channel.close()
    })
    if (options.autoConnect !== false || uplink.wrapped) uplink.start()
  }

  /** This kite's id. For `connection.kite`, that of the other end. */
  get id(): string {
    return this.getKiteInfo().id
  }

  /** The other end's methods, as typed functions. */
  get remote(): Remote<T> {
    this.#remote ??= createRemote((method, args) => this.tell(method, args))
    return this.#remote as Remote<T>
  }

  /** Its connections with other kites, whoever opened them. A router or kontrol is not among them. */
  get connections(): Connection[] {
    return this.way instanceof Channel ? [this.way.connection] : this.host.connections
  }

  /** The client of the kontrol, or router, that this kite dialled. */
  get kontrol(): Kontrol {
    this.#kontrol ??= new Kontrol(this.kontrolParts())
    return this.#kontrol
  }

  /** This kite's description. For `connection.kite`, that of the other end. */
  getKiteInfo(): KiteInfo {
    return { ...(this.way instanceof Channel ? this.way : this.host).info }
  }

  /** Calls a method of the other end. An array is the argument list; any other value is the one argument. */
  tell<Result = Untyped>(method: string, params?: unknown, options?: CallOptions): Promise<Result> {
    return tell(this.host, this.#outlet, method, params, options) as Promise<Result>
  }

  /** Sends a message that gets no reply. */
  send(method: string, params?: unknown, options?: SendOptions): void {
    send(this.host, this.#outlet, method, params, options)
  }

  /** Whether the other end has announced the method. */
  canCall(method: string): boolean {
    return (this.way instanceof Channel ? this.way : this.way.uplink.route.channel)?.canCall(method) ?? false
  }

  /** A kite reached through the mesh, by its id, or the group that matches a query. */
  peer<Methods = Untyped>(idOrQuery: string | Query, options: PeerOptions = {}): Peer<Methods> {
    return new Peer(this.#mesh, idOrQuery, options)
  }

  /** Offers more methods, and tells connected kites and kontrol. On `connection.kite`, to that connection alone. */
  expose(methods: object): this {
    const offers = collect(methods, 'plain')
    if (this.way instanceof Channel) {
      this.#service.add(offers)
      this.way.notify({ methods: this.way.offered() })
    } else this.host.offer(offers)
    return this
  }

  /** Wraps incoming calls. On `connection.kite`, those of that connection alone. */
  use(middleware: Middleware): this {
    this.#service.use(middleware)
    return this
  }

  /** Dials, if the kite is not doing so already. Does nothing for a wrapped transport. */
  connect(): Promise<void> {
    if (this.way instanceof Mesh) this.way.uplink.start()
    const ready = this.#ready()
    // Programs call this and walk away. The failure reaches them as the `error` event.
    ready.catch(() => {})
    return ready
  }

  /**
   * Resolves when the kite is authenticated, knows the other end's methods and, on a router, is registered.
   * Rejects when it is refused, or is not ready within its `timeout`.
   */
  ready(): Promise<void> {
    return this.#ready()
  }

  /** Ends its sessions and stops dialling. `connect()` starts it again. */
  disconnect(): Promise<void> {
    if (this.way instanceof Channel) return this.way.connection.close()
    const error = refusal(
      'disconnect',
      this.host.state === 'closed' ? 'The kite is closed' : 'The kite is disconnected',
    )
    const { closed } = this.way.uplink.route.channel ?? {}
    // Peers first, while the link that carries their goodbyes is still up.
    this.way.stop(error)
    for (const channel of [...this.host.channels]) if (channel.observer !== this.way.uplink.route) channel.close()
    this.way.uplink.route.stop(error)
    return this.host.disconnect(closed)
  }

  /** Ends the kite for good. Open calls fail at once, unless `drain` lets them finish first. */
  close(options: CloseOptions = {}): Promise<void> {
    const { host, way } = this
    if (way instanceof Channel) return way.connection.close()
    const finish = async (): Promise<void> => {
      host.state = 'closed'
      await Promise.all([Kite.prototype.disconnect.call(this), host.close()])
    }
    if (host.state === 'running' && options.drain) this.#closing = host.drain(options, () => way.waiting).then(finish)
    else if (host.state !== 'closed' && !options.drain) this.#closing = finish()
    return this.#closing as Promise<void>
  }

  /** What the kite holds right now, and what its methods have done. */
  stats(): Stats {
    const { host, way } = this
    if (way instanceof Channel) return host.stats(way.state === 'ended' ? [] : [way])
    const stats = host.stats()
    stats.pendingCalls += way.waiting
    return stats
  }

  /** @internal */
  kontrolParts(): KontrolParts {
    const { uplink, options } = this.#mesh
    return { kite: this, host: this.host, uplink, options }
  }

  async #ready(): Promise<void> {
    const { host, way } = this
    if (way instanceof Channel) {
      if (way.state === 'ended') throw closedHere()
      return
    }
    const channel = await way.uplink.whenOpen(host.timeout)
    if (channel instanceof Conversation && channel.clustered) await call(host, way.uplink, 'syncKites', [true])
  }

  get #mesh(): Mesh {
    if (this.way instanceof Mesh) return this.way
    throw new TypeError('connection.kite only calls the other end')
  }

  get #service(): Service {
    const { host, way } = this
    if (way instanceof Mesh) return host.service
    if (way.service === host.service) way.service = new Service(host, {}, host.service)
    return way.service
  }
}
