/** How a link came to a listener, as far as its transport knows. */
export interface LinkRequest {
  /** Those of the HTTP request, but for the WebSocket's own. Cookies are left out if its page was admitted only by `origins: ['*']`. */
  readonly headers: Headers
  /** The whole address that was asked for, with its query. */
  readonly url: string | undefined
  /** The IP address of the other end, which behind a proxy is the proxy's. */
  readonly address: string | undefined
}

/** A `LinkRequest`, kept small for as long as its connection lasts. */
export class ClientInfo {
  /** About how much memory the client's login takes. A slow hook keeps it allocated even after the client has left. */
  loginBytes: () => number = () => 0
  /** Names and values in turn, a line each. */
  readonly #headers: string
  #request: LinkRequest | undefined

  constructor(
    readonly address: string | undefined,
    readonly url?: string,
    headers: readonly string[] = [],
  ) {
    this.#headers = headers.join('\n')
  }

  get size(): number {
    return this.#headers.length + (this.url?.length ?? 0)
  }

  /** Node loads the whole of `fetch` for the first `Headers`, so they are made only if they are read. */
  get request(): LinkRequest {
    const lines = this.#headers
    let headers: Headers | undefined
    this.#request ??= {
      url: this.url,
      address: this.address,
      get headers(): Headers {
        headers ??= new Headers(
          [...lines.matchAll(/(.+)\n([^\n]*)/g)].map(([, name = '', value = '']): [string, string] => [name, value]),
        )
        return headers
      },
    }
    return this.#request
  }
}
