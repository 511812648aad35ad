// Reads the options that say what a kite dials.

import { Guard } from '../connection/guard.js'
import type { Settings } from '../connection/settings.js'
import type { Target, UplinkOptions } from '../connection/uplink.js'
import { isRelative, normaliseUrl, printable } from '../link/address.js'
import { LinkRefused } from '../link/link.js'
import { transportFor } from '../link/transport.js'
import type { KiteOptions } from './api.js'
import { type Platform, toPresent } from './platform.js'

/** Throws at once if no transport can dial the address. */
export function targetAt(url: string, options: KiteOptions, platform: Pick<Platform, 'transports'>): Target {
  const { tls, headers, agent, unref } = options
  const transport = transportFor('dial', url, { ...platform.transports, ...options.transports })
  return { address: printable(url), dial: () => transport.dial(url, { tls, headers, agent, unref }) }
}

/** A page's module may also run on a server, as in a build. There a path means nothing, which matters only to a dial. */
function givenTarget(url: string, options: KiteOptions, platform: Platform): Target {
  if (platform.base || options.autoConnect !== false || !isRelative(url))
    return targetAt(normaliseUrl(url, platform.base), options, platform)
  const dial = (): never => {
    throw new LinkRefused('a path is an address only in a page. Write it like ws://localhost:3210')
  }
  return { address: printable(url), dial }
}

export function toUplinkOptions(
  options: KiteOptions,
  platform: Platform,
  { info, log }: Pick<Settings, 'info' | 'log'>,
): UplinkOptions {
  const transport = options.transport ?? options.connection
  const urls = [options.url ?? []].flat()
  if (transport && urls.length) throw new TypeError('Give a kite a url or a transport, not both')
  const present = toPresent(options.auth, platform)
  const guard = options.demand ? new Guard(platform.verifier(options.demand, info), log) : undefined
  const link = transport && platform.wrap(transport)
  return {
    present,
    guard,
    targets: link
      ? [{ address: `the other end of the ${link.name}`, dial: () => link }]
      : urls.map((url) => givenTarget(url, options, platform)),
    abilities: options.upgrade ? ['rights', 'direct'] : ['rights'],
    wrapped: !!link,
    reconnect: !link && options.autoReconnect !== false && (options.autoReconnect || true),
    unlisted: options.register === false,
  }
}
