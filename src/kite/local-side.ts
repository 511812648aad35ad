import { NativeConnection, type Welcome } from '../connection/native.js'
import type { Settings } from '../connection/settings.js'
import { Uplink } from '../connection/uplink.js'
import { Balancer, type PeerOptions } from '../discovery/balancer.js'
import { Mesh } from '../discovery/mesh.js'
import type { Reach } from '../discovery/peer-diallers.js'
import { normaliseUrl } from '../link/address.js'
import type { Link } from '../link/link.js'
import { duration } from '../link/time.js'
import type { Offer } from '../methods/collect.js'
import type { Emitter } from '../report/emitter.js'
import type { KiteInfo } from '../wire/description.js'
import { type KiteError, refusal } from '../wire/error.js'
import type { Query } from '../wire/registry.js'
import type {
  Kite,
  KiteEvents,
  KiteOptions,
  KiteState,
  Middleware,
  Peer,
  Connection as PublicConnection,
} from './api.js'
import { KITE_OPTIONS } from './check-options.js'
import { targetAt, toUplinkOptions } from './dialling.js'
import { Endpoint } from './endpoint.js'
import type { KontrolParts } from './kontrol.js'

import type { CloseOptions, Upgrade } from './options.js'
import { followPage } from './page.js'
import { PeerFace } from './peer.js'
import type { Platform } from './platform.js'
import type { Side } from './side.js'
import type { Stats } from './stats.js'
import type { Callee, Teller } from './tell.js'
import type { Topic } from './topic-types.js'

/** What `webrtc()` makes: told of each relayed connection as it gets a link. */
export interface UpgradeDriver extends Upgrade {
  attend(settings: Pick<Settings, 'info' | 'log' | 'unref'>): (connection: NativeConnection) => void
}

/** Behind a kite that the application made: an endpoint, its uplink, and its view of the mesh. */
export class LocalSide implements Side {
  readonly endpoint: Endpoint
  readonly uplink: Uplink
  readonly #mesh: Mesh
  readonly #reach: Reach
  readonly #options: KiteOptions
  readonly #platform: Platform
  #state: KiteState = 'closed'

  constructor(options: KiteOptions, platform: Platform) {
    this.#options = options
    this.#platform = platform
    this.endpoint = new Endpoint(options, platform, 'kite', KITE_OPTIONS)
    const { settings, handshaker, connections } = this.endpoint
    this.uplink = new Uplink(this.endpoint, toUplinkOptions(options, platform, settings))
    const dial = (url: string): Link | Promise<Link> =>
      targetAt(normaliseUrl(url), { ...options, headers: undefined }, platform).dial()
    this.#reach = { settings, handshaker, connections, dial, pair: platform.pair }
    this.#mesh = new Mesh(this.#reach, this.uplink, duration('idleTimeout', options.idleTimeout, 60_000))
  }

  get info(): Readonly<KiteInfo> {
    return this.endpoint.settings.info
  }

  get state(): KiteState {
    return this.#state
  }

  get teller(): Teller {
    return this.endpoint
  }

  get callee(): Callee {
    return this.uplink
  }

  get connections(): PublicConnection[] {
    return this.endpoint.faces
  }

  start(events: Emitter<KiteEvents>): void {
    const { endpoint, uplink } = this
    const upgrade = (this.#options.upgrade as UpgradeDriver | undefined)?.attend(endpoint.settings)
    endpoint.connections.observe({
      linked: (connection) => {
        if (connection instanceof NativeConnection && connection.transport === 'relay') upgrade?.(connection)
      },
      added: (connection) => {
        const { role, inbound } = connection.standing
        const reached = uplink.owns(connection) ? uplink.wrapped && !role : inbound
        if (reached) events.emit('connection', endpoint.faceOf(connection))
      },
      removed: (connection, error) => {
        if (!connection.standing.role) events.emit('disconnect', endpoint.faceOf(connection), error)
      },
    })
    const enter = (state: KiteState): void => {
      if (state === this.#state) return
      this.#state = state
      events.emit('state', state)
    }
    uplink.on('started', () => enter('connecting')).on('open', () => enter('open'))
    // A listener may have started it again.
    uplink.on('close', () => enter(uplink.dialler.state === 'idle' ? 'closed' : 'reconnecting'))
    uplink.on('stopped', () => uplink.dialler.state === 'idle' && enter('closed'))
    uplink.on('open', () => events.emit('open'))
    for (const event of ['close', 'reconnecting', 'error'] as const)
      uplink.on(event, (error) => events.emit(event, error))
    uplink.on('stopped', (error) => this.#stopped(error))
    if (this.#platform.watchPage) followPage(this.#platform.watchPage, this)
    if (this.#options.autoConnect !== false || uplink.wrapped) uplink.start()
  }

  /** For the kite that registers a listener: those who may not dial that reach it through this kite's router. */
  passCircuitsTo(accept: Reach['acceptCircuit']): void {
    this.#reach.acceptCircuit = accept
  }

  canCall(method: string): boolean {
    return this.uplink.dialler.connection?.canCall(method) ?? false
  }

  offer(offers: Offer[]): void {
    this.endpoint.offer(offers)
  }

  use(middleware: Middleware): void {
    this.endpoint.methods.use(middleware)
  }

  peer<Methods>(target: string | Query, options: PeerOptions): Peer<Methods> {
    return new PeerFace(new Balancer(this.#mesh, target, options), this.endpoint, this.endpoint.faceOf)
  }

  topic(name: string): Topic {
    return this.#platform.topic(name, this.uplink, this.endpoint.settings)
  }

  kontrolParts(): KontrolParts {
    const { tls, transports, agent, types, seal, logger, logLevel } = this.#options
    const sibling = (options: KiteOptions): Kite =>
      this.#platform.kite({ tls, transports, agent, types, seal, logger, logLevel, ...options })
    return { uplink: this.uplink, settings: this.endpoint.settings, sibling }
  }

  connect(): void {
    this.uplink.start()
  }

  async ready(): Promise<void> {
    const connection = await this.uplink.whenOpen(this.endpoint.settings.timeout)
    const { clustered, moreToCome } = connection instanceof NativeConnection ? connection.welcome : ({} as Welcome)
    // A round trip comes after the notices of both ends.
    if (clustered) await this.uplink.call('syncKites', [true])
    else if (moreToCome) await this.uplink.call('kite.ping', [])
  }

  disconnect(): Promise<void> {
    const { endpoint, uplink } = this
    const error = refusal('disconnect', uplink.closed ? 'The kite is closed' : 'The kite is disconnected')
    const own = uplink.dialler.connection
    // Peers first, while the link that carries their goodbyes is still up.
    this.#mesh.stop(error)
    for (const connection of endpoint.connections) if (!uplink.owns(connection)) connection.close()
    const { flushed } = endpoint.connections
    if (flushed && own instanceof NativeConnection && own.trunk) own.keepLinkFor(flushed)
    uplink.stop(error)
    return endpoint.disconnect(own?.closed)
  }

  close(options: CloseOptions): Promise<void> {
    return this.endpoint.close(options, { busy: () => this.#waiting > 0, finish: () => this.disconnect() })
  }

  stats(): Stats {
    const stats = this.endpoint.stats()
    stats.pendingCalls += this.#waiting
    return stats
  }

  /** Calls that have nowhere to go yet. */
  get #waiting(): number {
    return this.uplink.dialler.waiting + this.#mesh.waiting
  }

  /** Refused for good, a kite has no standing with its peers either. Otherwise only its circuits are lost. */
  #stopped(error: KiteError): void {
    const refused = error.type === 'authenticationError' || error.type === 'permissionDenied'
    if (refused) this.#mesh.stop(error)
    for (const connection of this.endpoint.connections)
      if (refused) connection.close()
      else if (connection.transport === 'relay') connection.close(error)
  }
}
