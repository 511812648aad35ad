// Clients that go while their requests run, or wait for a turn behind slow work of the same user.

import { setTimeout as pause } from 'node:timers/promises'
import { gatewayPath } from '../clients/dialects.js'
import { bearer, begin } from '../clients/http.js'
import { NativeClient } from '../clients/native.js'
import type { Load, Run } from '../run.js'
import { FIXED } from '../scale.js'
import { kiteKey } from '../target.js'
import { EMPTY_BYTES, NO_ARGS, only, plain, record, repeated } from '../values.js'

/** Gives the user seconds of lookups, and waits only for the first. */
async function fallBehind(run: Run): Promise<void> {
  await run.many(run.count(500), () => NativeClient.logIn(run, 'tcp'))
  const caller = await NativeClient.logIn(run, 'ws')
  const args = plain([{ query: {} }])
  await Promise.race(Array.from({ length: run.count(FIXED.lookups / 2) }, () => caller.call('getKites', args)))
}

const LIMITS = ['maxBufferedBytes', 'limits.replayBytes']

/** Under 4 KiB on the wire, so that it does not wait to be read, and 200 times that in memory. */
const SWOLLEN_QUERY = only(record({ query: plain({}), more: repeated(EMPTY_BYTES, 1900) }))

const lookups: Load = {
  name: 'clients that leave while their lookups wait',
  limits: LIMITS,
  passes: false,
  waits: () => 5000,
  async run(run) {
    const askAndLeave = async (): Promise<void> => {
      const client = await NativeClient.logIn(run, 'tcp')
      for (let n = 0; n < run.count(20); n++) {
        void client.call('getKites', SWOLLEN_QUERY)
        await client.written()
      }
      await client.call('kite.ping', NO_ARGS)
      client.leave()
    }
    await fallBehind(run)
    await run.many(run.count(50), askAndLeave, 2)
  },
}

/** About what a socket takes in before anybody reads it. */
const BODY = Buffer.alloc(60 * 1024, ' ')

const requests: Load = {
  name: 'clients that leave while their gateway requests wait',
  limits: LIMITS,
  passes: false,
  waits: () => 5000,
  async run(run) {
    const askAndLeave = async (): Promise<void> => {
      const { request, reply } = begin(run, gatewayPath('kite.ping'), bearer(run.key()))
      await Promise.race([new Promise<void>((resolve) => request.end(BODY, resolve)), reply])
      await pause(100)
      request.destroy()
    }
    await fallBehind(run)
    await run.many(run.count(4000), askAndLeave)
  },
}

const calls: Load = {
  name: 'clients of several users that leave while their calls run',
  limits: LIMITS,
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

const logins: Load = {
  name: 'before login: clients that leave while their credentials are checked',
  limits: ['maxBufferedBytes'],
  passes: false,
  async run(run) {
    const { type, key } = kiteKey(run.target.slowKey)
    const more = plain([Array.from({ length: 2000 }, () => Buffer.alloc(0)), 'x'.repeat(60_000)])
    const auth = record({ type: plain(type), key: plain(key), more })
    const knockAndLeave = async (): Promise<void> => {
      const client = await new NativeClient(run, 'tcp').opened()
      await Promise.race([client.open({ auth }), pause(10)])
      client.leave()
    }
    await run.many(run.count(2000), knockAndLeave, 8)
    await NativeClient.logIn(run, 'tcp')
  },
}

export const LEAVERS = [logins, lookups, requests, calls]
