import type { WatchPage } from '../kite/page.js'

/** A worker has only the `online` event, and some runtimes have none. */
export const watchPage: WatchPage = (listener) => {
  const handlers: Record<string, (event: Event) => unknown> = {
    online: () => listener.woke(),
    visibilitychange: () => document.hidden || listener.woke(),
    pagehide: (event) => listener.left((event as PageTransitionEvent).persisted),
    pageshow: () => listener.returned(),
  }
  for (const [name, handler] of Object.entries(handlers)) globalThis.addEventListener?.(name, handler)
  return () => {
    for (const [name, handler] of Object.entries(handlers)) globalThis.removeEventListener?.(name, handler)
  }
}
