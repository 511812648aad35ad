import type { IncomingHttpHeaders, IncomingMessage } from 'node:http'
import { isLoopback } from '../link/address.js'
import { ClientInfo } from '../link/client-info.js'

interface OriginRules {
  origins?: readonly string[]
  hosts?: readonly string[]
  /** `false` says that anyone may connect. */
  auth?: unknown
}

/** Headers that only made the socket. They would be most of what is kept of a program's request. */
const HANDSHAKE = /^(connection|upgrade|sec-websocket-(key|version|extensions))$/

/** Headers that a proxy, tunnel or CDN adds: `Forwarded`, `X-Forwarded-For`, `X-Real-IP`, `CF-Connecting-IP` and their like. */
const PROXIED = /forwarded|-(real|client|connecting)-ip$|^(via|cdn-loop|x-original-host|x-envoy-external-address)$/

const BEHIND_PROXY =
  'This request came through a proxy, and the listener has no authentication. Give it keys or auth. ' +
  "To let anyone connect, set auth: false (--open), or list the proxy's public name in the hosts option"

function parse(url: string): URL | undefined {
  try {
    return new URL(url)
  } catch {
    return undefined
  }
}

const hostnameOf = (host: string | undefined): string => parse(`http://${host}`)?.hostname ?? ''

/** The names that the client asked for, as far as its proxies tell. */
function forwardedHosts({ forwarded = '', 'x-forwarded-host': listed = '' }: IncomingHttpHeaders): string[] {
  const standard = Array.from(forwarded.matchAll(/\bhost="?([^";,]+)/gi), ([, host]) => host)
  return [...standard, ...(String(listed).match(/[^\s,]+/g) ?? [])].map(hostnameOf)
}

/** Decides which web pages may talk to a listener. Programs send no Origin, and are left to authentication. */
export class OriginGuard {
  readonly #origins: Set<string>
  readonly #hosts: Set<string>
  readonly #openToAll: boolean

  constructor(
    { origins = [], hosts = [], auth }: OriginRules,
    readonly demandsCredentials: boolean,
  ) {
    if (!Array.isArray(origins) || !Array.isArray(hosts)) throw new TypeError('origins and hosts are lists of strings')
    this.#origins = new Set(origins.map(toOrigin))
    this.#openToAll = auth === false
    // Allowing an origin does not allow its name as a `Host`, unless `auth: false` lets anyone connect anyway.
    const names = [...hosts.map((host) => `http://${host}`), ...(this.#openToAll ? origins : [])]
    this.#hosts = new Set(names.flatMap((name) => parse(name)?.hostname ?? []))
  }

  refuses({ headers }: IncomingMessage, boundTo: string | undefined): string | undefined {
    const local = boundTo !== undefined && isLoopback(boundTo)
    if (!this.demandsCredentials && !this.#openToAll && this.#isUnexpectedProxy(headers)) return BEHIND_PROXY
    // A page can point its own name at 127.0.0.1. Its Origin then matches its Host, and only the name gives it away.
    if (local && !this.demandsCredentials && !this.#knows(headers.host, headers.origin))
      return 'This Host is not allowed. List it in the hosts option'
    return this.#refusesOrigin(headers.origin, headers.host, local)
  }

  /** For a request that someone else's server has taken. */
  refusesPage({ request: { headers, url } }: ClientInfo): string | undefined {
    const host = headers.get('host') ?? parse(url ?? '')?.host
    return this.#refusesOrigin(headers.get('origin') ?? undefined, host, isLoopback(hostnameOf(host)))
  }

  /** Whether a request's page, if it has one, may act with the user's cookies. */
  trustsCookies(origin: string | undefined, host: string | undefined): boolean {
    return origin === undefined || this.#trusts(origin, host, isLoopback(hostnameOf(host)))
  }

  /** What is kept of a request of Node's, or of the web platform. */
  clientOf(request: IncomingMessage | Request, scheme: 'http' | 'ws'): ClientInfo {
    const { socket, rawHeaders, url = '' } = request as IncomingMessage
    const pairs = rawHeaders
      ? rawHeaders.flatMap((name, at) => (at % 2 ? [] : [[name.toLowerCase(), rawHeaders[at + 1] as string]]))
      : [...(request as Request).headers]
    const header = (wanted: string): string | undefined => pairs.find(([name]) => name === wanted)?.[1]
    const host = header('host') ?? parse(url)?.host
    const cookies = this.trustsCookies(header('origin'), host)
    const base = `${scheme}${socket && 'encrypted' in socket ? 's' : ''}://${host}`
    const kept = pairs.filter(([name = '']) => (cookies || name !== 'cookie') && !HANDSHAKE.test(name))
    return new ClientInfo(socket?.remoteAddress, parse(url.startsWith('/') ? base + url : url)?.href, kept.flat())
  }

  #refusesOrigin(origin: string | undefined, host: string | undefined, local: boolean): string | undefined {
    const allowed = this.#origins.has('*') || this.#trusts(origin, host, local)
    return allowed ? undefined : 'This Origin is not allowed. List it in the origins option'
  }

  /**
   * A reverse proxy exposes a loopback listener, and may rewrite `Host`. So proxied requests are refused unless `hosts`
   * is set, and lists every forwarded host name.
   */
  #isUnexpectedProxy(headers: IncomingHttpHeaders): boolean {
    if (!Object.keys(headers).some((name) => PROXIED.test(name))) return false
    return !this.#hosts.size || !forwardedHosts(headers).every((name) => this.#hosts.has(name))
  }

  /**
   * Whether `Host` is allowed. Older programs dial 0.0.0.0 or [::], so those pass, but not from a web page, which could
   * use them to reach loopback.
   */
  #knows(host: string | undefined, origin: string | undefined): boolean {
    const hostname = hostnameOf(host)
    if (!hostname) return false
    return isLoopback(hostname) || this.#hosts.has(hostname) || (!origin && /^(0\.0\.0\.0|\[::\])$/.test(hostname))
  }

  #trusts(given: string | undefined, host: string | undefined, local: boolean): boolean {
    if (given === undefined || (given !== '*' && this.#origins.has(given.toLowerCase()))) return true
    const origin = parse(given)
    return (
      !!origin?.host &&
      (origin.host === parse(`${origin.protocol}//${host}`)?.host || (local && isLoopback(origin.hostname)))
    )
  }
}

function toOrigin(typed: string): string {
  if (typed === '*' || typed === 'null') return typed
  const url = parse(typed)
  // Electron's pages have origins with no host: `file://`, or a scheme of the application's own.
  if (!url || !(url.host || url.href.startsWith(`${url.protocol}//`)))
    throw new TypeError(`"${typed}" in origins is not an origin. Write it like https://app.example.com`)
  return `${url.protocol}//${url.host}`.toLowerCase()
}
