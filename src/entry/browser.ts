import { StandardWebSocketLink } from '../../transports/websocket/standard.js'
import type { Transport } from '../link/transport.js'
import type { Kontrol as CoreKontrol } from '../peer/discovery/kontrol.js'
import type { Kite as CoreKite } from '../peer/kite.js'
import { smallQueue } from '../peer/methods/small-queue.js'
import type { Untyped } from '../peer/remote.js'
import { bindClasses, type KiteClass, type KontrolClass } from './classes.js'
import { wrapStandard } from './wrap.js'

export * from './shared.js'

const webSocket: Transport = { dial: (url) => new StandardWebSocketLink(new WebSocket(url)) }

const classes = bindClasses({
  hostname: globalThis.location?.hostname ?? 'browser',
  base: globalThis.location?.href,
  transports: { ws: webSocket, wss: webSocket },
  wrap: wrapStandard,
  pair() {
    const { port1, port2 } = new MessageChannel()
    return [wrapStandard(port1), wrapStandard(port2)]
  },
  queue: smallQueue,
  guard() {
    throw new TypeError('For demand, import Kite from kitemesh/compat')
  },
})

/** An endpoint that offers methods and calls those of its other end. */
export const Kite: KiteClass = classes.Kite
export type Kite<T = Untyped> = CoreKite<T>

/** The client of kontrol. */
export const Kontrol: KontrolClass = classes.Kontrol
export type Kontrol = CoreKontrol
