// Clients that never get as far as a session.

import { setTimeout as pause } from 'node:timers/promises'
import { Client } from '../clients/client.js'
import { NativeClient } from '../clients/native.js'
import { DnodeClient, OldClient } from '../clients/old.js'
import { socketTo, type Way } from '../clients/wire.js'
import { countdown, type Load, type Run } from '../run.js'
import { FIXED } from '../scale.js'
import { kiteKey } from '../target.js'
import { filling, NO_ARGS, only, plain, record, repeated, type Value } from '../values.js'

/** Resolves once it has its place. `ended` follows when the router takes that away, which was `due` at some time. */
type Idler = (run: Run, due: () => number) => Promise<{ ended: Promise<unknown> }>

const bareSocket =
  (head: string): Idler =>
  async (run, due) => {
    const { socket, opened } = socketTo(run, run.target.ws)
    const ended = new Promise((resolve) => socket.on('close', resolve)).then(() => run.tally.refused(undefined, due()))
    socket.resume().write(head)
    await opened
    return { ended }
  }

const silent =
  (way: Way): Idler =>
  (run, due) =>
    Object.assign(new Client(run, way), { due }).opened()

const ALMOST_A_MESSAGE = Buffer.alloc(FIXED.linkMessage - 1024, '[')

const unfinished =
  (way: Way): Idler =>
  async (run, due) => {
    const client = await Object.assign(new Client(run, way), { due }).opened()
    await client.begin(ALMOST_A_MESSAGE)
    return client
  }

/** Each wave is a list of the kinds of client that it is made of. */
const WAVES: Idler[][] = [
  [bareSocket(''), bareSocket('POST /register HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-')],
  [silent('ws'), silent('sockjs')],
  [silent('tcp'), silent('dnode')],
  [unfinished('ws'), unfinished('tcp'), unfinished('dnode')],
]

/** Every wave is half as large again as `maxHandshakes`, and each client too many must cost another its place. */
export const idleSockets: Load = {
  name: 'before login: sockets that never log in, past maxHandshakes',
  limits: ['maxHandshakes', 'maxBufferedBytes', 'limits.handshakeTimeout'],
  passes: true,
  steps: WAVES.length,
  async run(run) {
    const { maxHandshakes } = run.scale.allowed
    const extra = Math.ceil(maxHandshakes / 2)
    const started: number[] = []
    let gone = 0
    const due = (): number => (!run.scale.inCompany && started[maxHandshakes + gone++]) || run.lastSent
    for (const kinds of WAVES) {
      const enough = countdown(extra)
      await run.many(maxHandshakes + extra, async (n) => {
        started.push(performance.now())
        const { ended } = await (kinds[n % kinds.length] as Idler)(run, due)
        void ended.then(enough.tick)
      })
      await enough.done
    }
  },
}

export const pingFlood: Load = {
  name: 'before login: a flood of pings, small and swelling',
  limits: ['limits.decodedBytes', 'limits.calls', 'limits.handshakeTimeout', 'maxBufferedBytes'],
  errors: ['authenticationError'],
  passes: false,
  run(run) {
    const room = Math.min(FIXED.linkMessage, run.scale.allowed.messageBytes) - 2048
    const swelling = only(filling((count) => repeated(plain({}), count), room, 'json'))
    const tasks = (['ws', 'sockjs', 'dnode'] as const).map((way) => async () => {
      const client = await new (way === 'dnode' ? DnodeClient : OldClient)(run, way).opened()
      const ping = (args: Value): Promise<unknown> => client.call(way === 'dnode' ? 'ping' : 'kite.ping', args)
      await Promise.all(Array.from({ length: run.count(1000) }, () => ping(NO_ARGS)))
      await ping(swelling)
      client.leave()
    })
    return run.repeat(() => run.many(Math.max(run.count(12), tasks.length), async (n) => tasks[n % tasks.length]?.()))
  },
}

export const abandonedLogins: Load = {
  name: 'before login: logins that leave at a slow hook',
  limits: ['maxBufferedBytes'],
  passes: false,
  async run(run) {
    const { type, key } = kiteKey(run.target.slowKey)
    // Just under the 1 MiB that credentials may weigh. Heavier ones are refused before they reach the hook.
    const more = plain([Array.from({ length: 1800 }, () => Buffer.alloc(0)), 'x'.repeat(100_000)])
    const auth = record({ type: plain(type), key: plain(key), more })
    const logInAndLeave = async (): Promise<void> => {
      const client = await new NativeClient(run, 'tcp').opened()
      await Promise.race([client.open({ auth }), pause(10)])
      client.leave()
    }
    await run.many(run.count(2000), logInAndLeave, 8)
    await NativeClient.logIn(run, 'tcp')
  },
}
