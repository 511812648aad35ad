import { NativeConnection } from '../connection/native-connection.js'
import { offerActivity } from '../kite/activity.js'
import type { Kite, Kontrol } from '../kite/api.js'
import { partsOf } from '../kite/kite.js'
import { toSockJsUrl } from '../link/address.js'
import type { Extension, ListenerParts } from '../listener/extension.js'

/** Keeps a server's address registered with kontrol, through a kite of its own. */
export class Announcer implements Extension {
  readonly #kite: Kite
  readonly #server: Pick<ListenerParts, 'settings' | 'methods' | 'connections'>
  readonly #publicUrl: string | undefined
  #url: string | undefined

  constructor(
    kite: Kite,
    server: Pick<ListenerParts, 'settings' | 'methods' | 'connections'>,
    publicUrl: string | undefined,
  ) {
    this.#kite = kite
    this.#server = server
    this.#publicUrl = publicUrl
    offerActivity(partsOf(kite), server)
    // Kontrol may tell this kite whose it is, and tokens for the server will name that user.
    kite.on('open', () => server.settings.learnUsername(kite.getKiteInfo().username))
  }

  get kontrol(): Kontrol {
    return this.#kite.kontrol
  }

  async listening(url: string): Promise<void> {
    if (this.#url) return
    this.#url = this.#publicUrl ?? url
    await this.register().catch((error) => {
      // It listens all the same, and registers when kontrol is back.
      this.#kite.once('open', () => this.register())
      throw error
    })
  }

  async listeningWithoutAddress(): Promise<void> {
    if (this.#publicUrl) await this.listening(this.#publicUrl)
    else if (!this.#url)
      this.#server.settings.log(
        'error',
        'This server is not registered with kontrol, as it has no address of its own. Set publicUrl to where kites reach it',
      )
  }

  async register(): Promise<void> {
    const { settings, methods } = this.#server
    const { endpoint, uplink } = partsOf(this.#kite)
    // Kontrol asks `who` of the kite that registered.
    const who = methods.find('kite.who')
    if (who) endpoint.methods.add([who])
    if (!this.#url) return
    const native = (await uplink.whenOpen(settings.timeout)) instanceof NativeConnection
    // Go's kontrol hands the address to Go kites as it stands.
    await this.kontrol.register({ url: native ? this.#url : toSockJsUrl(this.#url), methods: [...methods.names] })
  }

  /** It leaves the registry. Its link stays for as long as sessions that the router relays may need it. */
  async draining(): Promise<void> {
    if (![...this.#server.connections].some(({ transport }) => transport === 'relay')) return this.close()
    const { uplink } = partsOf(this.#kite)
    uplink.linked?.notify({ draining: true })
    uplink.on('open', (connection) => connection.notify({ draining: true }))
  }

  async close(): Promise<void> {
    const { flushed } = this.#server.connections
    if (flushed) await flushed
    return this.#kite.close()
  }
}
