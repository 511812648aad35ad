import type { Link } from '../link/link.js'
import type { Transport } from '../link/transport.js'
import type { HeldLink } from '../session/held-link.js'
import type { Credentials, KiteInfo } from '../wire/description.js'
import type { Guard } from './guard.js'
import type { Meeting } from './handshake.js'
import type { Kite } from './kite.js'
import type { Log, LogLevel } from './logger.js'
import type { Offer } from './methods/collect.js'
import type { Demanded, HostMethod } from './options.js'

/** Speaks to ends that are not kitemesh. */
export interface Dialects {
  /** Whether this link must not be sent the greeting at all. */
  claims(link: Link): boolean
  /** Takes over a link, with its first message if one was read. Resolves once the channel is linked. */
  speak(link: HeldLink, meeting: Meeting, first?: Uint8Array | string): Promise<void>
}

/** What an entry point supplies, so that the core imports no transport and nothing of Node's. */
export interface Platform {
  hostname: string
  /** The page's address, against which a relative URL is read. */
  base?: string
  transports: Record<string, Transport>
  /** Makes a link of a connection made elsewhere. Throws if it is closed, or of no known kind. */
  wrap(transport: object): Link
  /** Two ends of a link within this process. */
  pair(): [Link, Link]
  /** Constructs the entry point's own Kite class. */
  kite(options: object): Kite
  dialects?: Dialects
  logLevel?(): LogLevel | undefined
  /** Throws where such a demand cannot be checked. */
  guard(demand: Exclude<Demanded, false>, audience: KiteInfo): Guard
  localCredentials?(): Credentials
  hostMethods?(wanted: true | readonly HostMethod[], log: Log): Offer[]
}
