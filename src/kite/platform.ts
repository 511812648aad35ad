import type { CredentialSource } from '../connection/credentials.js'
import type { Verify } from '../connection/guard.js'
import type { Dialects } from '../connection/handshaker.js'
import type { Settings } from '../connection/settings.js'
import type { Uplink } from '../connection/uplink.js'
import type { Link } from '../link/link.js'
import type { Transport } from '../link/transport.js'
import type { Offer } from '../methods/collect.js'
import type { Log, LogLevel } from '../report/logger.js'
import type { KiteInfo } from '../wire/description.js'
import type { Kite, KiteOptions } from './api.js'
import type { Demanded, HostMethod } from './options.js'
import type { WatchPage } from './page.js'
import type { Topic, TopicOwner } from './topic-types.js'

/** What an entry point supplies, so that the core imports no transport and nothing of Node's. */
export interface Platform {
  hostname: string
  /** The page's address, against which a relative URL is read. */
  base?: string
  transports: Record<string, Transport>
  /** Whether a dial waits for earlier ones to the same address, as RFC 6455 has it for the WebSockets of a browser. */
  serialDials?: boolean
  /** Makes a link of a connection made elsewhere. Throws if it is closed, or of no known kind. */
  wrap(transport: object): Link
  /** Two ends of a link within this process. */
  pair(): [Link, Link]
  /** Constructs the entry point's own Kite class. */
  kite(options: KiteOptions): Kite
  topic(name: string, options: TopicOwner | undefined, uplink: Uplink, settings: Settings): Topic
  dialects?: Dialects
  watchPage?: WatchPage
  logLevel?(): LogLevel | undefined
  /** Throws where such a demand cannot be checked. */
  verifier(demand: Exclude<Demanded, false>, audience: KiteInfo, isKontrol?: boolean): Verify
  /** What `auth: true` presents at `url`, which is one of the kite's `urls`. */
  localCredentials?(
    url: string,
    urls: readonly string[],
    makeKite: (options: KiteOptions) => Kite,
    log: Log,
  ): CredentialSource
  hostMethods?(wanted: true | readonly HostMethod[], log: Log): Offer[]
}
