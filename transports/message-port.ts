import type { Link } from '../src/link/link.js'
import { PacedLink } from './paced.js'

type Handler = (event: MessageEvent) => void

/** A MessagePort, a Worker, or the global scope of a browser's worker. Node's have `on`; the web's have events. */
export interface MessagePortLike {
  postMessage(message: unknown, transfer: ArrayBuffer[]): void
  start?(): void
  close?(): void
  on?(event: string, handler: Handler): void
  off?(event: string, handler: Handler): void
  addEventListener?(event: string, handler: Handler): void
  removeEventListener?(event: string, handler: Handler): void
}

/** Our posts are `{ kitemesh: bytes }`, so the port can go on carrying the application's own messages. */
export function messagePortLink(port: MessagePortLike): Link {
  let handlers: Record<string, Handler> = {}
  let heard = false
  return new PacedLink({
    name: 'message-port',
    chunk: 512 * 1024,
    window: 1024 * 1024,
    listen(received, _, closed) {
      const message = (event: MessageEvent): void => {
        const bytes: unknown = (port.on ? event : event.data)?.kitemesh
        if (!ArrayBuffer.isView(bytes)) return
        heard = true
        received(bytes as Uint8Array)
      }
      // Node's worker has ended by now. A browser's goes on after an uncaught error, if it ever started.
      const error = (event: object): void => {
        const { message: why } = event as ErrorEvent
        if (port.on || (!heard && !why))
          closed(new Error(`the worker failed: ${why || 'its script could not be loaded'}`))
      }
      handlers = { message, error, close: () => closed(), exit: () => closed() }
      for (const [event, handler] of Object.entries(handlers))
        (port.on ?? port.addEventListener)?.call(port, event, handler)
      port.start?.()
      return true
    },
    post: (bytes) => port.postMessage({ kitemesh: bytes }, [bytes.buffer]),
    close() {
      for (const [event, handler] of Object.entries(handlers))
        (port.off ?? port.removeEventListener)?.call(port, event, handler)
      // A worker is left running. Only a port has `start`.
      if (port.start) port.close?.()
    },
  })
}
