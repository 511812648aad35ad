import type { IncomingMessage } from 'node:http'
import { isLoopback } from '../link/address.js'

interface OriginRules {
  origins?: readonly string[]
  hosts?: readonly string[]
}

function parse(url: string): URL | undefined {
  try {
    return new URL(url)
  } catch {
    return undefined
  }
}

/** Decides which web pages may talk to a listener. Programs send no Origin, and are left to authentication. */
export class OriginGuard {
  readonly #origins: Set<string>
  readonly #hosts: Set<string>

  constructor(
    { origins = [], hosts = [] }: OriginRules,
    readonly demandsCredentials: boolean,
  ) {
    if (!Array.isArray(origins) || !Array.isArray(hosts)) throw new TypeError('origins and hosts are lists of strings')
    this.#origins = new Set(origins.map(toOrigin))
    const names = [...hosts.map((host) => `http://${host}`), ...origins]
    this.#hosts = new Set(names.flatMap((name) => parse(name)?.hostname ?? []))
  }

  refuses({ headers }: IncomingMessage, boundTo: string | undefined): string | undefined {
    const local = boundTo !== undefined && isLoopback(boundTo)
    const host = parse(`http://${headers.host}`)
    // A page can point its own name at 127.0.0.1. Its Origin then matches its Host, and only the name gives it away.
    if (local && !this.demandsCredentials && !(host && (isLoopback(host.hostname) || this.#hosts.has(host.hostname))))
      return 'This Host is not allowed. List it in the hosts option'
    if (headers.origin === undefined || this.#origins.has('*') || this.#origins.has(headers.origin.toLowerCase()))
      return undefined
    const origin = parse(headers.origin)
    const own =
      origin &&
      (origin.host === parse(`${origin.protocol}//${headers.host}`)?.host || (local && isLoopback(origin.hostname)))
    return own ? undefined : 'This Origin is not allowed. List it in the origins option'
  }
}

function toOrigin(typed: string): string {
  if (typed === '*' || typed === 'null') return typed
  const url = parse(typed)
  if (!url?.host) throw new TypeError(`"${typed}" in origins is not an origin. Write it like https://app.example.com`)
  return `${url.protocol}//${url.host}`.toLowerCase()
}
