import { StandardWebSocketLink } from '../../transports/websocket/standard.js'
import type { Platform } from '../kite/platform.js'
import type { Link } from '../link/link.js'
import { topicAt } from '../topics/client.js'
import { watchPage } from './watch-page.js'
import { wrapStandard } from './wrap.js'

export const openSocket = (url: string): Link => new StandardWebSocketLink(new WebSocket(url))

export const browserPlatform: Omit<Platform, 'kite'> = {
  hostname: globalThis.location?.hostname ?? 'browser',
  base: globalThis.location?.href,
  transports: { ws: { dial: openSocket }, wss: { dial: openSocket } },
  serialDials: true,
  wrap: wrapStandard,
  watchPage,
  topic: topicAt,
  pair() {
    const { port1, port2 } = new MessageChannel()
    return [wrapStandard(port1), wrapStandard(port2)]
  },
  verifier(demand) {
    if (typeof demand !== 'function') throw new TypeError('Outside Node, credentials are demanded with a function')
    return demand
  },
}
