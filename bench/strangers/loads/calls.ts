// More calls than a router can answer at once.

import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Caller } from '../clients/client.js'
import { type Dialect, gatewayCaller, NATIVE, OLD } from '../clients/dialects.js'
import { NativeClient } from '../clients/native.js'
import type { Answer, Load, Run } from '../run.js'
import { kiteKey } from '../target.js'
import { EMPTY_BYTES, NO_ARGS, only, plain, record, repeated, type Value } from '../values.js'

/** Calls that are made in one go. Between those, the loads that run beside this one hear their answers. */
const AT_ONCE = 2000

/** Makes all the calls before it waits for any. */
async function burst(caller: Caller, count: number, method: string, args: Value): Promise<void> {
  const calls: Promise<Answer>[] = []
  while (calls.length < count) if (calls.push(caller.call(method, args)) % AT_ONCE === 0) await nextTurn()
  await Promise.all(calls)
}

/** Sends bursts of pings, each on a new connection, for as long as the load lasts. */
const pings = (run: Run, dialect: Dialect, count: number): Promise<void> =>
  run.repeat(async () => {
    const caller = await dialect.logIn(run)
    await burst(caller, count, 'kite.ping', NO_ARGS)
    caller.leave()
  })

const BUSY = ['limits.calls', 'limits.replayBytes', 'maxBufferedBytes', 'lookups', 'perUser.lookups']

export const smallCalls: Load = {
  name: 'a flood of small calls: native, kite.js and gateway',
  limits: BUSY,
  passes: false,
  steps: 3,
  run: (run) =>
    Promise.all([
      ...NATIVE.map((dialect) => pings(run, dialect, run.scale.allowed.calls + 1000)),
      // Polling is left out: it sends one request at a time.
      ...OLD.slice(0, 2).map((dialect) => pings(run, dialect, run.count(10_000))),
      run.repeat(() => run.many(run.count(1000), () => gatewayCaller(run).call('kite.ping', NO_ARGS), 256)),
    ]),
}

export const lookups: Load = {
  name: 'a flood of lookups, among 1,000 kites of its own',
  limits: BUSY,
  passes: false,
  async run(run) {
    await run.many(run.count(1000), () => NativeClient.logIn(run, 'tcp'))
    const caller = await NativeClient.logIn(run, 'ws')
    await run.repeat(() => burst(caller, run.count(500), 'getKites', plain([{ query: {} }])))
  },
}

export const abandonedCalls: Load = {
  name: 'calls that outlive their clients, of several users',
  limits: ['maxBufferedBytes', 'limits.replayBytes'],
  passes: false,
  async run(run) {
    const args = only(record({ ms: plain(run.count(2500)), more: repeated(EMPTY_BYTES, 1900) }))
    const callAndLeave = async (n: number): Promise<void> => {
      const key = run.key(run.scale.inCompany ? 0 : n % 5)
      const client = await NativeClient.logIn(run, 'tcp', { auth: plain(kiteKey(key)) })
      for (let sent = 0; sent < run.count(20); sent++) void client.call('slow', args)
      await client.call('kite.ping', NO_ARGS)
      client.leave()
    }
    await run.many(run.count(100), callAndLeave, 2)
  },
}
