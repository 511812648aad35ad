import type { Connections } from '../connection/connections.js'
import type { Uplink } from '../connection/uplink.js'

/** What happens to the page that a kite lives in. */
export interface PageListener {
  /** It is online, or in view, again. */
  woke(): void
  /** It is being closed or, if `kept`, put into the back-forward cache. */
  left(kept: boolean): void
  /** It is back from that cache. */
  returned(): void
}

/** Subscribes to the page's events, and returns a function that unsubscribes. */
export type WatchPage = (listener: PageListener) => () => void

interface PageKite {
  readonly uplink: Uplink
  readonly endpoint: { readonly connections: Pick<Connections, 'stopFlushing'> }
  disconnect(): unknown
}

/** Subscribes a kite to page events only while it is started, so that a stopped kite can be garbage collected. */
export function followPage(watch: WatchPage, kite: PageKite): void {
  const { uplink } = kite
  let unwatch: (() => void) | undefined
  let away = false
  const listener: PageListener = {
    woke: () => uplink.dialler.wake(),
    left(kept) {
      // A wrapped transport could not be taken up again.
      if (kept && uplink.wrapped) return
      away = kept
      kite.disconnect()
      // The page will not be there for an acknowledgement.
      kite.endpoint.connections.stopFlushing()
    },
    returned() {
      if (away) uplink.start()
      away = false
    },
  }
  uplink.on('started', () => {
    unwatch ??= watch(listener)
  })
  uplink.on('stopped', () => {
    if (!away || uplink.closed) unwatch = void unwatch?.()
  })
}
