// Clients that take a place and never log in.

import type { Socket } from 'node:net'
import { Client } from '../clients/client.js'
import { begin, post, refusalOf, UPGRADE } from '../clients/http.js'
import { DnodeClient, OldClient } from '../clients/old.js'
import { sessionPath, socketTo, type Way } from '../clients/wire.js'
import { countdown, type Load, type Run } from '../run.js'
import { FIXED } from '../scale.js'
import { NO_ARGS } from '../values.js'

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

const PINGS_IN_A_TIMEOUT = 5

const pinging =
  (way: Way): Idler =>
  async (run, due) => {
    const client = await Object.assign(new (way === 'dnode' ? DnodeClient : OldClient)(run, way), { due }).opened()
    const ping = (): Promise<unknown> => client.call(way === 'dnode' ? 'ping' : 'kite.ping', NO_ARGS)
    await ping()
    // Pings fall between the whole parts of the time limit, so that none crosses the router's goodbye.
    const again = setInterval(ping, run.scale.allowed.handshakeTimeout / (PINGS_IN_A_TIMEOUT + 0.5))
    return { ended: client.ended.finally(() => clearInterval(again)) }
  }

const slowBody =
  (pathFor: (run: Run) => Promise<string>): Idler =>
  async (run, due) => {
    const { request, reply } = begin(run, await pathFor(run), { 'Content-Length': FIXED.registerBody })
    const ended = reply.then((got) => run.tally.refused(got.status ? refusalOf(got) : undefined, due()))
    await Promise.race([new Promise((resolve) => request.write(' '.repeat(FIXED.registerBody - 1), resolve)), ended])
    return { ended }
  }

/** Opens a polling session, and gives the path to send to. */
export async function openSession(run: Run): Promise<string> {
  const path = sessionPath()
  await post(run, `${path}/xhr`, '')
  return `${path}/xhr_send`
}

const ALMOST_A_MESSAGE = Buffer.alloc(FIXED.linkMessage - 1024, '[')

const unfinished =
  (way: Way): Idler =>
  async (run, due) => {
    const client = await Object.assign(new Client(run, way), { due }).opened()
    await client.begin(ALMOST_A_MESSAGE)
    return client
  }

const SILENT = {
  'no HTTP request': [bareSocket('')],
  'half a request': [bareSocket('POST /register HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-')],
  'no greeting on a WebSocket': [silent('ws'), silent('sockjs')],
  'silence on tcp': [silent('tcp')],
  'silence on dnode': [silent('dnode')],
}
const PINGING = (['ws', 'sockjs', 'xhr', 'dnode'] as const).map(pinging)
const SLOW_REGISTER = slowBody(async () => '/register')
const SLOW_SEND = slowBody(openSession)
const UNFINISHED = (['ws', 'tcp', 'dnode'] as const).map(unfinished)

const turn = (kinds: Idler[], n: number): Idler => kinds[n % kinds.length] as Idler

/** More of them than `maxHandshakes`: each one too many must cost one its place. */
const crowd = (name: string, kinds: Idler[], limits: string[] = []): Load => ({
  name: `before login: ${name}, past maxHandshakes`,
  limits: ['maxHandshakes', ...limits],
  passes: true,
  async run(run) {
    const { maxHandshakes } = run.scale.allowed
    const extra = Math.ceil(maxHandshakes / 2)
    const started: number[] = []
    const enough = countdown(extra)
    let gone = 0
    const due = (): number => (!run.scale.inCompany && started[maxHandshakes + gone++]) || run.lastSent
    await run.many(maxHandshakes + extra, async (n) => {
      started.push(performance.now())
      const idler = await turn(kinds, n)(run, due)
      void idler.ended.then(enough.tick)
    })
    await enough.done
  },
})

/** Few enough to keep their places, until each has had its time and no less. */
const overstay = (name: string, kinds: Idler[]): Load => ({
  name: `before login: ${name}, past handshakeTimeout`,
  limits: ['limits.handshakeTimeout'],
  passes: true,
  waits: ({ allowed }) => allowed.handshakeTimeout,
  async run(run) {
    const { handshakeTimeout, maxHandshakes } = run.scale.allowed
    const count = Math.max(run.count(maxHandshakes / 16), kinds.length)
    const idlers = await run.many(count, async (n) => {
      const due = performance.now() + handshakeTimeout
      const { ended } = await turn(kinds, n)(run, () => due)
      return { ended: ended.then(() => performance.now() < due - handshakeTimeout / 10) }
    })
    for (const { ended } of idlers) if (await ended) run.tally.wrong('a client was dropped before its time')
  },
})

/** These take no socket, and nothing reaches their clients. A send that finds no session shows that it was ended. */
const abandoned: Load = {
  name: 'before login: polling sessions that are left, past maxHandshakes',
  limits: ['maxHandshakes'],
  passes: true,
  lingers: FIXED.unpolled,
  async run(run) {
    const { maxHandshakes } = run.scale.allowed
    const extra = Math.ceil(maxHandshakes / 2)
    const atOnce = Math.ceil(maxHandshakes / 32)
    const paths = await run.many(maxHandshakes + extra, () => openSession(run), atOnce)
    const isGone = async (n: number): Promise<void> => {
      const asked = performance.now()
      const { status } = await post(run, paths[n] as string, '[]')
      if (status === 404) run.tally.refused(undefined, asked)
      else run.tally.wrong('one of the oldest sessions was kept')
    }
    // Those that were opened at once may have arrived in any order.
    await run.many(Math.ceil(extra / 2), isGone, atOnce)
  },
}

/** They take nearly all the places, and keep still until the router has accepted the last of them. */
const volley: Load = {
  name: 'before login: sockets that all ask for a WebSocket in one moment',
  limits: ['maxHandshakes', 'maxBufferedBytes'],
  passes: false,
  async run(run) {
    const sockets = await run.many(run.count(0.9 * run.scale.allowed.maxHandshakes), async () => {
      const { socket, opened } = socketTo(run, run.target.ws)
      await opened
      return socket
    })
    await post(run, '/kite/info', '')
    const ask = (socket: Socket): Promise<unknown> =>
      new Promise((resolve) =>
        socket
          .once('data', () => resolve(run.tally.served()))
          .on('close', resolve)
          .write(UPGRADE),
      )
    await Promise.all(sockets.filter(({ destroyed }) => !destroyed).map(ask))
  },
}

export const IDLERS: Load[] = [
  ...Object.entries(SILENT).map(([name, kinds]) => crowd(name, kinds)),
  // These take more than a bare socket, so the memory that is set aside for them may run out before the places do.
  { ...crowd('silent polling sessions', [silent('xhr')], ['maxBufferedBytes']), lingers: FIXED.unpolled },
  // On a slow machine, the first have had their time before the last are in.
  crowd('pings', PINGING, ['maxBufferedBytes', 'limits.handshakeTimeout']),
  crowd('slow bodies to /register', [SLOW_REGISTER], ['maxBufferedBytes']),
  crowd('unfinished first messages', UNFINISHED, ['maxBufferedBytes']),
  abandoned,
  volley,
  overstay('silence and pings', [...Object.values(SILENT).flat(), silent('xhr'), ...PINGING]),
  overstay('slow bodies', [SLOW_REGISTER, SLOW_SEND]),
]
