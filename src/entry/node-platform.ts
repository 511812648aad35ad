import type { Server } from 'node:http'
import { hostname } from 'node:os'
import type { WebSocket } from 'ws'
import { memoryPair } from '../../transports/memory.js'
import { dialWebSocket, NodeWebSocketLink } from '../../transports/websocket/node.js'
import { attachWebSocket, listenWebSocket } from '../../transports/websocket/server.js'
import type { Link } from '../link/link.js'
import type { Site } from '../link/site.js'
import type { Transport } from '../link/transport.js'
import { hostMethods } from '../server/host-methods.js'
import type { ServerPlatform } from '../server/listener.js'
import { has, wrapStandard } from './wrap.js'

const webSocket: Transport = { dial: dialWebSocket, listen: (url, site) => listenWebSocket(url, site as Site) }

function wrap(transport: object): Link {
  if (has(transport, 'terminate', 'ping', 'on')) return new NodeWebSocketLink(transport as WebSocket)
  return wrapStandard(transport)
}

export const nodePlatform: Omit<ServerPlatform, 'kite'> = {
  hostname: hostname(),
  transports: { ws: webSocket, wss: webSocket },
  wrap,
  pair: memoryPair,
  attach: (server, path, site) => attachWebSocket(server as Server, path, site),
  hostMethods,
}
