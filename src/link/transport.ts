import { printable, schemeOf } from './address.js'
import type { Link } from './link.js'

/** Options for TLS, handed to Node as they are: `ca`, `cert`, `key`, `servername` and so on. */
export type TlsOptions = object

/** What a transport is told when it dials. */
export interface DialOptions {
  /** The kite's `tls` option. */
  tls?: TlsOptions
  /** Its `headers`, when it dials its own `url`. */
  headers?: Record<string, string>
  /** Its `agent`. */
  agent?: object
  /** Its `unref`. */
  unref?: boolean
}

/** What a transport is told when it listens. */
export interface ListenOptions {
  /** The listener's `tls` option. */
  tls?: TlsOptions
  /** To be called with each new link. */
  accept(link: Link): void
}

/** A transport that is listening. */
export interface Listening {
  /** The address to dial, with the port that was really bound. */
  url: string
  /** Stops taking new links. Links already accepted are closed by their owner. */
  close(): void | Promise<void>
  /** Called after the links have closed, to drop whatever never became one. */
  destroy?(): void
}

/** A URL scheme of your own: `transports: { scheme: transport }`. */
export interface Transport {
  /** Makes a link to an address. It may still be opening, and reports a failure as its closing. */
  dial?(url: string, options: DialOptions): Link | Promise<Link>
  /** Starts to take links at an address. */
  listen?(url: string, options: ListenOptions): Listening | Promise<Listening>
  /** @internal Throws for an address that no dial could ever reach. */
  check?(url: string): void
}

/** Finds what can dial, or listen on, an address. Throws if nothing can. */
export function transportFor<Verb extends keyof Transport>(
  verb: Verb,
  url: string,
  transports: Record<string, Transport>,
): Required<Pick<Transport, Verb>> {
  const scheme = schemeOf(url)
  const transport = Object.hasOwn(transports, scheme) ? transports[scheme] : undefined
  try {
    if (!transport?.[verb]) {
      const able = Object.keys(transports).filter((each) => transports[each]?.[verb])
      throw new TypeError(`the schemes here are ${able.join(', ')}`)
    }
    if (verb === 'dial') transport.check?.(url)
    return transport as Required<Pick<Transport, Verb>>
  } catch (error) {
    throw new TypeError(`Cannot ${verb === 'dial' ? verb : 'listen on'} ${printable(url)}: ${(error as Error).message}`)
  }
}
