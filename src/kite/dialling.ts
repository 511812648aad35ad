// Reads the options that say what a kite dials.

import type { CredentialSource } from '../connection/credentials.js'
import { Guard } from '../connection/guard.js'
import type { Settings } from '../connection/settings.js'
import type { Target, UplinkOptions } from '../connection/uplink.js'
import { isRelative, normaliseUrl, printable } from '../link/address.js'
import { LinkRefused } from '../link/link.js'
import { transportFor } from '../link/transport.js'
import type { Log } from '../report/logger.js'
import { isRecord } from '../wire/error.js'
import type { Kite, KiteOptions } from './api.js'
import { AMOUNT, checkOptions, each } from './check-options.js'
import { LISTED } from './options.js'
import type { Platform } from './platform.js'

/** Throws at once if no transport can dial the address. */
export function targetAt(url: string, options: KiteOptions, platform: Pick<Platform, 'transports'>): Target {
  const { tls, headers, agent, unref } = options
  const transport = transportFor('dial', url, { ...platform.transports, ...options.transports })
  return { address: printable(url), dial: () => transport.dial(url, { tls, headers, agent, unref }) }
}

/**
 * A page's code may also run on a server, where a relative URL has no base. With `autoConnect: false` that fails only on
 * dialling.
 */
function givenTarget(url: string, options: KiteOptions, platform: Platform): Target {
  if (platform.base || options.autoConnect !== false || !isRelative(url))
    return targetAt(normaliseUrl(url, platform.base), options, platform)
  const dial = (): never => {
    throw new LinkRefused('a path is an address only in a page. Write it like ws://localhost:3210')
  }
  return { address: printable(url), dial }
}

/** What the option `auth` presents at one of the kite's addresses, or on its transport. */
function toPresent(options: KiteOptions, url: string | undefined, platform: Platform, log: Log): CredentialSource {
  const { auth, tls, transports, agent } = options
  if (auth !== true) return (auth || undefined) as CredentialSource
  if (!platform.localCredentials)
    throw new TypeError('auth: true presents the local kite.key, which only Node has. Give a token')
  if (!url)
    throw new TypeError(
      'auth: true presents the kite.key only to its kontrol, and a transport has no address. Give a token',
    )
  const makeKite = (own: KiteOptions): Kite => platform.kite({ tls, transports, agent, register: false, ...own })
  return platform.localCredentials(url, [options.url ?? []].flat(), makeKite, log)
}

export function toUplinkOptions(
  options: KiteOptions,
  platform: Platform,
  { info, log }: Pick<Settings, 'info' | 'log'>,
): UplinkOptions {
  const transport = options.transport ?? options.connection
  const urls = [options.url ?? []].flat()
  if (transport && urls.length) throw new TypeError('Give a kite a url or a transport, not both')
  if (isRecord(options.autoReconnect))
    checkOptions(options.autoReconnect, each('minDelay maxDelay maxAttempts', AMOUNT), 'autoReconnect.')
  const presentAt = (url?: string): CredentialSource => toPresent(options, url, platform, log)
  const guard = options.demand ? new Guard(platform.verifier(options.demand, info), log) : undefined
  const link = transport && platform.wrap(transport)
  return {
    guard,
    callee: options[LISTED],
    targets: link
      ? [{ address: `the other end of the ${link.name}`, dial: () => link, present: presentAt() }]
      : urls.map((url) => ({ ...givenTarget(url, options, platform), present: presentAt(url) })),
    abilities: options.upgrade ? ['rights', 'direct'] : ['rights'],
    wrapped: !!link,
    reconnect: !link && options.autoReconnect !== false && (options.autoReconnect || true),
    unlisted: options.register === false,
  }
}
