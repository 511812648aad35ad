import { setTimeout as pause } from 'node:timers/promises'
import type { Router } from 'kitemesh'

/** Where a router listens, and the credentials that it has issued. */
export interface Target {
  ws: string
  tcp: string
  dnode: string
  /** The kite.keys of the users who make the loads. */
  keys: string[]
  /** The kite.key of the user who calls the gateway, and owns the kite `SERVICE`. */
  webKey: string
}

/** The name of the kite that gateway requests go to. Whoever starts the router starts this too. */
export const SERVICE = 'service'

/** The router's own methods. Like most handlers, this one runs on when its caller has gone. */
export const methods = { slow: ({ ms }: { ms: number }): Promise<void> => pause(ms) }

export const kiteKey = (key: string): { type: string; key: string } => ({ type: 'kiteKey', key })

/** Makes a router listen on loopback in each way, and has it issue keys to this many users. */
export async function openTarget(router: Router, users: number): Promise<Target> {
  return {
    ws: await router.listen('ws://127.0.0.1:0'),
    tcp: await router.listen('tcp://127.0.0.1:0'),
    dnode: await router.listen('dnode://127.0.0.1:0'),
    keys: await Promise.all(Array.from({ length: users }, (_, n) => router.issueKiteKey(`stranger-${n}`))),
    webKey: await router.issueKiteKey('web'),
  }
}
