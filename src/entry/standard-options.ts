import type { DialMode } from '../../transports/sockjs/dial.js'
import { type StandardConfig, standardConfig } from '../compat/config.js'
import type { KiteOptions } from '../kite/api.js'
import type { KiteServerOptions } from '../server/kite-server.js'
import { webTransport } from './node-transports.js'

const DIAL_MODES_BY_NAME: Record<string, DialMode[]> = { WebSocket: ['plain', 'sockjs'], XHRPolling: ['polling'] }

function forClient({ host: _host, port: _port, transport, ...options }: StandardConfig): KiteOptions {
  const modes = transport && DIAL_MODES_BY_NAME[transport]
  if (!options.url)
    throw new TypeError("Kontrol's address is not known. Give a url, set KITE_KONTROL_URL, or install a kite.key")
  return { ...options, ...(modes && { transports: { ws: webTransport(modes), wss: webTransport(modes) } }) }
}

/** A `Kontrol` that is given no address takes Go kite's standard configuration. */
export const standardClient = (options: KiteOptions): KiteOptions =>
  options.url || options.transport || options.connection ? options : { ...forClient(standardConfig()), ...options }

/** So does a `KiteServer` with `kontrol: true`. */
export function standardServer(options: KiteServerOptions): KiteServerOptions {
  if (options.kontrol !== true) return options
  if (process.env.KITE_VERSION) {
    // How Go's tools ask a kite for its version.
    console.log(options.version ?? '1.0.0')
    process.exit(0)
  }
  const config = standardConfig()
  const { url, auth, transports, ...shared } = forClient(config)
  return {
    ...shared,
    host: config.host,
    port: config.port,
    auth: auth && true,
    ...options,
    kontrol: { url, auth, transports },
  }
}
