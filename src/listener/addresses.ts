import type { Server } from 'node:http'
import { isLoopback, normaliseUrl, printable, schemeOf } from '../link/address.js'
import type { Site } from '../link/site.js'
import { type Listening, type Transport, transportFor } from '../link/transport.js'
import type { Log } from '../report/logger.js'
import type { OriginGuard } from '../rights/origins.js'
import { messageOf } from '../wire/error.js'
import type { HttpServer, ListenerOptions, ServerPlatform } from './options.js'

const unguarded = (address: string): string =>
  `Refusing to listen on ${address} with no authentication. Set auth, or auth: false to let anyone connect`

/** What the addresses hand their links and requests to. */
interface Dependencies extends Pick<Site, 'accept' | 'route' | 'pending' | 'failed'> {
  readonly origins: OriginGuard
  refused(reason: string): void
  log: Log
}

/** Where a listener can be reached: the addresses that it binds and the servers that it shares, and who may come there. */
export class Addresses {
  readonly #options: ListenerOptions
  readonly #platform: Pick<ServerPlatform, 'transports' | 'attach'>
  readonly #site: Site
  readonly #log: Log
  readonly #listenings: Listening[] = []
  #closed = false

  constructor(
    options: ListenerOptions,
    platform: Pick<ServerPlatform, 'transports' | 'attach'>,
    listener: Dependencies,
  ) {
    this.#options = options
    this.#platform = platform
    this.#log = listener.log
    this.#site = {
      tls: options.tls,
      accept: listener.accept,
      pending: listener.pending,
      route: listener.route,
      failed: listener.failed,
      refuses: (request, boundTo) => {
        const reason = this.#exposes(boundTo) ? unguarded(String(boundTo)) : listener.origins.refuses(request, boundTo)
        if (reason) listener.refused(reason)
        return reason
      },
    }
  }

  get first(): string | undefined {
    return this.#listenings.find(({ url }) => url)?.url
  }

  /** Checks a port or URL, and gives the URL to bind. */
  resolve(where: number | string = this.#options.port ?? 0): string {
    const { host = '127.0.0.1' } = this.#options
    const bare = /^\d+$/.test(String(where).trim())
    if (bare ? Number(where) > 65535 : typeof where !== 'string') throw new TypeError(`${where} is not a port`)
    const url = normaliseUrl(
      bare ? `ws://${/^[^[].*:/.test(host) ? `[${host}]` : host}:${Number(where)}` : String(where),
    )
    this.#transportFor(url)
    if (this.#options.olderKites === false && url.startsWith('dnode'))
      throw new TypeError(`Cannot listen on ${printable(url)} with olderKites: false`)
    if (/^(wss?|tcp|tls|dnode)$/.test(schemeOf(url)) && this.#exposes(new URL(url).hostname))
      throw new Error(unguarded(printable(url)))
    return url
  }

  /** Gives the address that was really bound. */
  async bind(url: string): Promise<string> {
    let listening: Listening
    try {
      listening = await this.#transportFor(url).listen(url, this.#site)
    } catch (cause) {
      const error = new Error(`Cannot listen on ${printable(url)}: ${messageOf(cause)}`, { cause })
      throw Object.assign(error, { code: (cause as { code?: string }).code })
    }
    if (this.#closed) await listening.close()
    else this.#listenings.push(listening)
    return listening.url
  }

  /** `onListening` is called once the server listens, which may be at once. Its `url` is empty for a Unix socket. */
  attach(server: HttpServer, path: string, onListening: (url: string) => void): void {
    if (typeof server?.address !== 'function')
      throw new TypeError(
        "attach takes an HTTP server, not an app: pass what Express's app.listen() returns, or Fastify's app.server",
      )
    const refusal = (): string | undefined => {
      const bound = server.address()
      return typeof bound === 'object' && this.#exposes(bound?.address) ? unguarded(String(bound?.address)) : undefined
    }
    if (refusal()) throw new Error(refusal())
    const listening = this.#platform.attach(server, path, this.#site)
    this.#listenings.push(listening)
    const listens = (): void => {
      if (this.#closed) return
      const reason = refusal()
      if (reason) this.#log('error', reason)
      else onListening(listening.url)
    }
    if (server.address()) listens()
    else (server as Server).once('listening', listens)
  }

  /** Stops listening, and drops whatever never became a link once the links have closed. */
  async close(linksClosed: Promise<unknown>): Promise<void> {
    const listenings = this.#listenings.splice(0)
    this.#closed = true
    await Promise.all([linksClosed, ...listenings.map((listening) => listening.close())])
    for (const listening of listenings) listening.destroy?.()
  }

  #transportFor(url: string): Required<Pick<Transport, 'listen'>> {
    return transportFor('listen', url, { ...this.#platform.transports, ...this.#options.transports })
  }

  #exposes(address: string | undefined): boolean {
    return !this.#options.auth && this.#options.auth !== false && address !== undefined && !isLoopback(address)
  }
}
