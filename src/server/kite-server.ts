import { readKiteKey } from '../auth/kite-key.js'
import { toSockJsUrl } from '../link/address.js'
import { Conversation } from '../peer/conversation.js'
import type { Kontrol } from '../peer/discovery/kontrol.js'
import type { Kite } from '../peer/kite.js'
import type { KiteOptions } from '../peer/options.js'
import { Listener, type ListenerOptions, type ServerPlatform } from './listener.js'

/** The options of a `KiteServer`. */
export interface KiteServerOptions extends ListenerOptions {
  /** A kontrol or router with which `listen` registers this server's address. `true` takes Go kite's settings. */
  kontrol?: true | string | Pick<KiteOptions, 'url' | 'auth' | 'demand' | 'tls' | 'transports' | 'heartbeat'>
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
    if (!options.kontrol || options.kontrol === true) return
    const { transports, logger, logLevel, timeout } = options
    const given =
      typeof options.kontrol === 'string' ? { url: options.kontrol, auth: options.auth === true } : options.kontrol
    this.#envoy = platform.kite({ ...this.host.info, transports, logger, logLevel, timeout, ...given, register: false })
    this.closers.push(() => this.#envoy?.close())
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

  /** Offers more methods, and tells connected kites and kontrol. */
  override expose(methods: object): this {
    super.expose(methods)
    this.#register().catch((error) => this.host.log('warning', 'Could not tell kontrol of the new methods', error))
    return this
  }

  /** @internal */
  override async started(url: string): Promise<void> {
    if (this.#registered) return
    this.#registered = this.#publicUrl ?? url
    await this.#register().catch((error) => {
      // It listens all the same, and registers when kontrol is back.
      this.#envoy?.once('open', () => this.#register())
      throw error
    })
  }

  /** @internal */
  override async draining(): Promise<void> {
    await this.#envoy?.close()
  }

  async #register(): Promise<void> {
    // Kontrol asks `who` of the kite that registered.
    const who = this.host.service.find('kite.who')
    if (who) this.#envoy?.host.service.add([who])
    const envoy = this.#envoy
    if (!envoy || !this.#registered) return
    const channel = await envoy.kontrolParts().uplink.whenOpen(this.host.timeout)
    // Go's kontrol hands the address to Go kites as it stands.
    const native = channel instanceof Conversation
    await envoy.kontrol.register({
      url: native ? this.#registered : toSockJsUrl(this.#registered),
      methods: this.host.service.names,
    })
  }
}
