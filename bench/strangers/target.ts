import { setTimeout as pause } from 'node:timers/promises'
import type { Router } from 'kitemesh'

/** Where a router listens, and the credentials that it has issued. */
export interface Target {
  ws: string
  tcp: string
  dnode: string
  /** The kite.keys of the users who make the loads. */
  keys: string[]
  /** The kite.key of the user who calls the gateway, reads `/metrics`, and owns the kite `SERVICE`. */
  webKey: string
  /** The kite.key of the user about whom the `revoked` hook takes a second to answer. */
  slowKey: string
}

/** The name of the kite that gateway requests go to. Whoever starts the router starts this too. */
export const SERVICE = 'service'

/** The operator's own options and code. Like most, that code runs on when its client has gone. */
export const OWN_CODE = {
  operators: ['web'],
  methods: { slow: ({ ms }: { ms: number }): Promise<void> => pause(ms) },
  revoked: ({ username }: { username: string }): boolean | Promise<boolean> =>
    username === 'slow' && pause(1000, false),
}

export const kiteKey = (key: string): { type: string; key: string } => ({ type: 'kiteKey', key })

/** Makes a router listen on loopback in each way, and has it issue keys to this many users. */
export async function openTarget(router: Router, users: number): Promise<Target> {
  return {
    ws: await router.listen('ws://127.0.0.1:0'),
    tcp: await router.listen('tcp://127.0.0.1:0'),
    dnode: await router.listen('dnode://127.0.0.1:0'),
    keys: await Promise.all(Array.from({ length: users }, (_, n) => router.issueKiteKey(`stranger-${n}`))),
    webKey: await router.issueKiteKey('web'),
    slowKey: await router.issueKiteKey('slow'),
  }
}
