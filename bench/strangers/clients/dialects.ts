import type { Run } from '../run.js'
import { SERVICE } from '../target.js'
import type { Caller } from './client.js'
import { answerOf, bearer, post } from './http.js'
import { NativeClient } from './native.js'
import { OldClient } from './old.js'

/** One way in which a user who has credentials calls. */
export interface Dialect {
  name: string
  logIn(run: Run): Promise<Caller>
}

export const gatewayPath = (method: string): string => `/api/${SERVICE}/${method}`

export const gatewayCaller = (run: Run): Caller => ({
  call: (method, args) => answerOf(run, post(run, gatewayPath(method), args.json(), bearer(run.target.webKey))),
  leave() {},
})

export const NATIVE: Dialect[] = (['ws', 'tcp'] as const).map((way) => ({
  name: `native over ${way}`,
  logIn: (run) => NativeClient.logIn(run, way),
}))

export const OLD: Dialect[] = (['ws', 'sockjs', 'xhr'] as const).map((way) => ({
  name: `kite.js over ${way}`,
  logIn: (run) => OldClient.logIn(run, way),
}))

const GATEWAY: Dialect[] = [{ name: 'the gateway', logIn: async (run) => gatewayCaller(run) }]

export const DIALECTS = [...NATIVE, ...OLD, ...GATEWAY]
