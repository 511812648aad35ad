import { readKiteKey } from '../auth/kite-key.js'
import type { Kontrol } from '../peer/discovery/kontrol.js'
import type { Kite } from '../peer/kite.js'
import type { KiteOptions } from '../peer/options.js'
import { Listener, type ListenerOptions, type ServerPlatform } from './listener.js'

/** The options of a `KiteServer`. */
export interface KiteServerOptions extends ListenerOptions {
  /** A kontrol or router with which `listen` registers this server's address. */
  kontrol?: string | Pick<KiteOptions, 'url' | 'auth' | 'demand' | 'tls' | 'heartbeat'>
  /** The address to register, where others reach this server by another than the one that it binds. */
  publicUrl?: string
}

/** A kite that listens. Each kite that dials it is a `connection`, and either side calls the other. */
export class KiteServer extends Listener {
  /** The kite that keeps this server registered. */
  readonly #envoy: Kite | undefined
  readonly #publicUrl: string | undefined
  #registered: string | undefined

  /** @internal */
  constructor(options: KiteServerOptions, platform: ServerPlatform) {
    // Tokens for this server name its user, who is that of the kite.key unless another is given.
    const username = options.username ?? (options.auth === true ? readKiteKey().claims.sub : undefined)
    super({ ...options, username }, platform, 'server')
    this.#publicUrl = options.publicUrl
    if (!options.kontrol) return
    const { transports, logger, logLevel, timeout } = options
    const given =
      typeof options.kontrol === 'string' ? { url: options.kontrol, auth: options.auth === true } : options.kontrol
    this.#envoy = platform.kite({ ...this.host.info, transports, logger, logLevel, timeout, ...given, register: false })
    // Kontrol may tell the envoy whose it is, and tokens for this server will name that user.
    this.#envoy.on('open', () => {
      this.host.info.username = (this.#envoy as Kite).getKiteInfo().username
    })
  }

  /** The client of the kontrol named in the options. */
  get kontrol(): Kontrol {
    if (!this.#envoy) throw new TypeError('This KiteServer was not given the kontrol option')
    return this.#envoy.kontrol
  }

  override expose(methods: object): this {
    super.expose(methods)
    this.#register().catch((error) => this.host.log('warning', 'Could not tell kontrol of the new methods', error))
    return this
  }

  /** @internal */
  override async started(url: string): Promise<void> {
    if (this.#registered) return
    this.#registered = this.#publicUrl ?? url
    await this.#register()
  }

  /** @internal */
  override async draining(): Promise<void> {
    await this.#envoy?.close()
  }

  /** @internal */
  override async stopped(): Promise<void> {
    await this.#envoy?.close()
  }

  async #register(): Promise<void> {
    // Kontrol asks `who` of the kite that registered.
    const who = this.host.service.find('kite.who')
    if (who) this.#envoy?.host.service.add([who])
    if (this.#registered)
      await this.#envoy?.kontrol.register({ url: this.#registered, methods: this.host.service.names })
  }
}
