import type { Socket } from 'node:net'
import { DIAL_MODES, type DialMode, dialInTurn } from '../../transports/sockjs/dial.js'
import { postWith } from '../../transports/sockjs/post-node.js'
import { LINES } from '../../transports/stream/lines.js'
import { StreamLink } from '../../transports/stream/link.js'
import { checkPortIsReal, tcpTransport, tlsTransport, unixTransport } from '../../transports/stream/sockets.js'
import { dialWebSocket, UpgradeDeclined } from '../../transports/websocket/node.js'
import { listenWebSocket } from '../../transports/websocket/server.js'
import type { DnodeLink } from '../compat/dnode-connection.js'
import type { Link } from '../link/link.js'
import type { Site } from '../link/site.js'
import type { Transport } from '../link/transport.js'

export const webTransport = (modes: readonly DialMode[]): Transport => ({
  check: checkPortIsReal,
  dial: (url, options) =>
    dialInTurn(url, modes, {
      openSocket: (address) => dialWebSocket(address, options),
      post: postWith(options),
      declined: (error) => error instanceof UpgradeDeclined,
    }),
  listen: (url, site) => listenWebSocket(url, site as Site),
})

/** dnode has no heartbeat of its own. */
const KEEP_ALIVE = 10_000

const dnodeLink = (socket: Socket): Link =>
  new StreamLink('dnode', socket.setKeepAlive(true, KEEP_ALIVE), socket, LINES)

/** An address may end in `?reply=error-first` or `?reply=result`. */
function readDnodeAddress(address: string): { url: string; replyStyle: DnodeLink['replyStyle'] } {
  const [url = '', query] = address.split('?')
  const reply = new URLSearchParams(query).get('reply') ?? 'guess'
  const replyStyle = (['error-first', 'result', 'guess'] as const).find((style) => style === reply)
  if (!replyStyle) throw new TypeError('reply must be error-first or result')
  return { url, replyStyle }
}

const dnodeOver = (transport: Transport): Transport => ({
  listen: transport.listen,
  check: (address) => transport.check?.(readDnodeAddress(address).url),
  dial(address, options) {
    const { url, replyStyle } = readDnodeAddress(address)
    const link: DnodeLink = transport.dial?.(url, options) as Link
    link.replyStyle = replyStyle
    return link
  },
})

export const nodeTransports: Record<string, Transport> = {
  ws: webTransport(DIAL_MODES),
  wss: webTransport(DIAL_MODES),
  tcp: tcpTransport(),
  tls: tlsTransport,
  unix: unixTransport(),
  dnode: dnodeOver(tcpTransport(dnodeLink)),
  'dnode+unix': dnodeOver(unixTransport(dnodeLink)),
}
