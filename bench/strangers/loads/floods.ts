// Many small requests at once.

import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Caller } from '../clients/client.js'
import { type Dialect, gatewayCaller, NATIVE, OLD } from '../clients/dialects.js'
import { answerOf, post } from '../clients/http.js'
import { NativeClient } from '../clients/native.js'
import type { Answer, Load, Run } from '../run.js'
import { FIXED } from '../scale.js'
import { kiteKey } from '../target.js'
import { NO_ARGS, plain, type Value } from '../values.js'

/** Calls that are made in one go. Between those, the loads that run beside this one hear their answers. */
const AT_ONCE = 2000

/** Makes calls without waiting for any. */
async function start(caller: Caller, count: number, method: string, args: Value): Promise<Promise<Answer>[]> {
  const calls: Promise<Answer>[] = []
  while (calls.length < count) if (calls.push(caller.call(method, args)) % AT_ONCE === 0) await nextTurn()
  return calls
}

const burst = async (caller: Caller, count: number, method: string, args: Value): Promise<Answer[]> =>
  Promise.all(await start(caller, count, method, args))

/** Polling is left out: it sends one request at a time. */
const SOCKETS = [...NATIVE, ...OLD.slice(0, 2)]

/** In each dialect at once, sends bursts for as long as the load lasts. */
const bursts = (run: Run, dialects: Dialect[], count: number, method: string, args: Value): Promise<unknown> =>
  Promise.all(
    dialects.map((dialect) =>
      run.repeat(async () => {
        const caller = await dialect.logIn(run)
        await burst(caller, count, method, args)
        caller.leave()
      }),
    ),
  )

const BUSY = ['limits.calls', 'limits.replayBytes', 'maxBufferedBytes']
const LOOKUPS = ['lookups', 'perUser.lookups', ...BUSY]

const flood = (name: string, dialects: Dialect[], count: (run: Run) => number, method: string): Load => ({
  name,
  limits: BUSY,
  passes: false,
  run: (run) => bursts(run, dialects, count(run), method, NO_ARGS),
})

const gatewayFlood: Load = {
  name: 'a flood of small calls, gateway',
  limits: LOOKUPS,
  passes: false,
  run: (run) => run.repeat(() => run.many(run.count(1000), () => gatewayCaller(run).call('kite.ping', NO_ARGS), 256)),
}

const lookups: Load = {
  name: 'a flood of getKites, beside 1,000 kites of another user',
  limits: LOOKUPS,
  passes: false,
  async run(run) {
    const auth = plain(kiteKey(run.key(1)))
    await run.many(run.count(1000), () => NativeClient.logIn(run, 'tcp', { auth, name: 'bystander' }))
    await bursts(run, NATIVE, run.count(20_000), 'getKites', plain([{ query: {} }]))
  },
}

const ownLookups: Load = {
  name: 'a flood of getKites, among 1,000 kites of its own',
  limits: LOOKUPS,
  passes: false,
  async run(run) {
    await run.many(run.count(1000), () => NativeClient.logIn(run, 'tcp'))
    const caller = await NativeClient.logIn(run, 'ws')
    await run.repeat(() => burst(caller, run.count(500), 'getKites', plain([{ query: {} }])))
  },
}

/** Signing is slow, and a router may read these no faster than it answers, so they are not waited out. */
const tokens: Load = {
  name: 'a flood of getToken with force',
  limits: LOOKUPS,
  passes: false,
  async run(run) {
    const count = 2 * Math.min(FIXED.lookups, run.scale.allowed.perUser.lookups)
    const args = plain([{ id: (await NativeClient.logIn(run, 'ws')).id, force: true }])
    const ask = async (dialect: Dialect): Promise<unknown> => {
      const caller = await dialect.logIn(run)
      const calls = await start(caller, count, 'getToken', args)
      return run.scale.duration ? Promise.race(calls) : Promise.all(calls)
    }
    await Promise.all(SOCKETS.map(ask))
  },
}

/** Rope's `run` is the one method of a router that waits for another kite, here one that never answers. */
const waitingCalls: Load = {
  name: 'calls that wait, past limits.calls',
  limits: [...BUSY, 'limits.queuedCalls', 'lookups', 'perUser.lookups'],
  passes: true,
  async run(run) {
    const [callee, caller] = await Promise.all([NativeClient.logIn(run, 'ws'), NativeClient.logIn(run, 'ws')])
    const args = plain([{ kiteId: callee.id, method: 'kite.ping' }])
    await Promise.race(await start(caller, run.scale.allowed.calls + 10, 'run', args))
  },
}

const registrations: Load = {
  name: 'registrations over HTTP, with long descriptions',
  limits: ['registrations', 'maxBufferedBytes', 'perUser.connections'],
  passes: false,
  lingers: FIXED.registrationLease,
  async run(run) {
    let made = 0
    const long = (): string => `${made++}`.padEnd(FIXED.name, 'x')
    const register = (): Promise<Answer> => {
      const kite = { id: long(), name: long(), environment: long(), region: long(), hostname: long() }
      const body = JSON.stringify({ url: `http://127.0.0.1:1/${'x'.repeat(2000)}`, kite, auth: kiteKey(run.key()) })
      return answerOf(run, post(run, '/register', body))
    }
    await run.repeat(() => run.many(run.count(500), register))
  },
}

const identities: Load = {
  name: 'more users than the gateway keeps kites for',
  limits: [],
  errors: ['peerNotFound'],
  passes: false,
  lingers: FIXED.gatewayIdle,
  run: (run) => run.many(run.target.keys.length, (n) => gatewayCaller(run, run.key(n)).call('kite.ping', NO_ARGS)),
}

export const FLOODS = [
  flood('a flood of small calls, native', NATIVE, ({ scale }) => scale.allowed.calls + 1000, 'kite.ping'),
  flood('a flood of small calls, kite.js', OLD.slice(0, 2), (run) => run.count(10_000), 'kite.ping'),
  gatewayFlood,
  flood('a flood of kite.methods', SOCKETS, (run) => run.count(5000), 'kite.methods'),
  lookups,
  ownLookups,
  tokens,
  waitingCalls,
  identities,
  registrations,
]
