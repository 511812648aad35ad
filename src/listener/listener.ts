import type { Connection, Context, Middleware } from '../kite/api.js'
import type { CloseOptions } from '../kite/options.js'
import { collect } from '../methods/collect.js'
import { Emitter } from '../report/emitter.js'
import type { Denial } from '../rights/denials.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import { isRecord } from '../wire/error.js'
import type { Untyped } from '../wire/untyped.js'
import type { ListenerCore } from './core.js'
import type { HttpServer } from './options.js'
import type { ListenerStats } from './stats.js'

/** The events of everything that listens. */
export interface ListenerEvents<Client = Untyped, Id = Identity> {
  /** A kite has opened a session. */
  connection: [connection: Connection<Client, Id>]
  /** A session has ended, and will not resume. */
  disconnect: [connection: Connection<Client, Id>, reason: KiteError]
  /** A rule has refused something. */
  denied: [denial: Denial]
}

/** Kept off the class, where a member would show in logs and collide with those of an application's subclass. */
const cores = new WeakMap<object, ListenerCore>()

/** @internal */
export const coreOf = (listener: object): ListenerCore => cores.get(listener) as ListenerCore

/** What `KiteServer`, `KontrolServer` and `Router` share: they take links from transports, and make connections of them. */
export class Listener<Client = Untyped, Id = Identity> extends Emitter<ListenerEvents<Client, Id>> {
  readonly #core: ListenerCore

  /** @internal */
  constructor(core: ListenerCore) {
    super(core.parts.settings.log)
    const { connections } = core.parts
    const toPublic = core.parts.toPublic as (connection: object) => Connection<Client, Id>
    this.#core = core
    cores.set(this, core)
    core.parts.denials.onDenied = (denial) => this.emit('denied', denial)
    connections.observe({
      // `toPublic` allocates a wrapper, so it is skipped when nothing listens for the event.
      added: (connection) => this.listenerCount('connection') && this.emit('connection', toPublic(connection)),
      removed: (connection, error) =>
        this.listenerCount('disconnect') && this.emit('disconnect', toPublic(connection), error),
    })
  }

  /** Its id as a kite. */
  get id(): string {
    return this.#core.endpoint.settings.info.id
  }

  /** The first address at which it listens. */
  get url(): string | undefined {
    return this.#core.url
  }

  /** Its sessions, including those that wait to resume. */
  get connections(): Connection<Client, Id>[] {
    return this.#core.endpoint.publicConnections as Connection<Client, Id>[]
  }

  /** Its description as a kite. */
  getKiteInfo(): KiteInfo {
    return { ...this.#core.endpoint.settings.info }
  }

  /** Offers more methods, and tells connected kites. */
  expose(methods: object): this {
    this.#core.endpoint.offer(collect(methods, 'plain'))
    return this
  }

  /** Wraps incoming calls. */
  use(middleware: Middleware<Context<Id, Client>>): this {
    this.#core.endpoint.methods.use(middleware)
    return this
  }

  /** Listens on a port or URL, and resolves to the address to dial. May be called for several. Port 0 takes a free one. */
  listen(where?: number | string): Promise<string> {
    return this.#core.listen(where)
  }

  /** Takes WebSocket upgrades at `path`, by default the root, of a server whose other routes and upgrades it leaves alone. */
  attach(server: HttpServer, { path = '/' }: { path?: string } = {}): this {
    this.#core.attach(server, path)
    return this
  }

  /** Takes a connection made elsewhere, of any kind that a kite's `transport` can be, and the HTTP request that it came with. */
  accept(transport: object, request?: object): void {
    this.#core.accept(transport, isRecord(request) && request.headers ? request : undefined)
  }

  /**
   * Asks `auth`, `revoked` and `authorize` about every live connection again, and ends what they now refuse. In a
   * cluster every router does so. Rejects, once the rest is done, if a hook has failed or a router is out of reach.
   */
  recheck(): Promise<void> {
    return this.#core.recheck()
  }

  /** What it holds right now, and what its methods have done. */
  stats(): ListenerStats {
    return this.#core.stats()
  }

  /** Stops listening and ends every session. Open calls fail at once, unless `drain` lets them finish first. */
  close(options: CloseOptions = {}): Promise<void> {
    return this.#core.close(options)
  }

  /** `close()`, for `await using`. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close()
  }
}
