// Clients that have no valid credentials, and send a lot all the same.

import { Client } from '../clients/client.js'
import { gatewayCaller } from '../clients/dialects.js'
import { answerOf, begin, post } from '../clients/http.js'
import { NativeClient } from '../clients/native.js'
import { DnodeClient, OldClient } from '../clients/old.js'
import { socketTo } from '../clients/wire.js'
import type { Load, Run } from '../run.js'
import { FIXED } from '../scale.js'
import { EMPTY_BYTES, filling, NO_ARGS, only, plain, record, repeated, text, type Value } from '../values.js'
import { openSession } from './idlers.js'

/** A real kite.key with another's signature, so that refusing it takes the whole check. */
const forged = (run: Run): string => run.key().replace(/[^.]*$/, run.target.webKey.replace(/.*\./, ''))

const credentials = (run: Run, beside: Record<string, Value> = {}): Value =>
  record({ type: plain('kiteKey'), key: plain(forged(run)), ...beside })

/** Presents credentials in each dialect, and to `/register`. `sized` makes them for a message of so many bytes. */
function attempts(run: Run, sized: (bytes: number, encoding: keyof Value) => Value): (() => Promise<void>)[] {
  const room = Math.min(FIXED.linkMessage, run.scale.allowed.messageBytes) - 2048
  const [auth, old] = [sized(room, 'packed'), sized(room, 'json')]
  const address = { url: plain('http://127.0.0.1:1/kite'), kite: plain({ id: 'intruder' }) }
  const registration = record({ ...address, auth: sized(FIXED.registerBody - 2048, 'json') })
  return [
    ...(['ws', 'tcp', 'sockjs'] as const).map((way) => async () => {
      if ((await NativeClient.logIn(run, way, { auth })).live) run.tally.wrong(`a forged key got in over ${way}`)
    }),
    ...(['ws', 'sockjs'] as const).map((way) => async () => {
      const client = await new OldClient(run, way, old).opened()
      run.expect(false, await client.call('getKey', NO_ARGS), `a forged key of kite.js over ${way}`)
      client.leave()
    }),
    async () => run.expect(false, await answerOf(run, post(run, '/register', registration.json())), 'a forged key'),
  ]
}

const inTurn = (run: Run, count: number, tasks: (() => Promise<void>)[]): Promise<void> =>
  run.repeat(() => run.many(Math.max(run.count(count), tasks.length), async (n) => tasks[n % tasks.length]?.()))

const fatCredentials: Load = {
  name: 'before login: fat credentials',
  limits: ['limits.decodedBytes', 'maxBufferedBytes'],
  errors: ['authenticationError'],
  passes: true,
  run(run) {
    const fat = (bytes: number, encoding: keyof Value): Value =>
      credentials(run, { beside: filling((count) => repeated(EMPTY_BYTES, count), bytes, encoding) })
    return inTurn(run, 80, attempts(run, fat))
  },
}

const badTokens: Load = {
  name: 'before login: bad tokens',
  limits: [],
  errors: ['authenticationError'],
  passes: true,
  run(run) {
    const overHttp = async (): Promise<void> =>
      run.expect(false, await gatewayCaller(run, forged(run)).call('kite.ping', NO_ARGS), 'a forged bearer')
    return inTurn(run, 350, [...attempts(run, () => credentials(run)), overHttp])
  },
}

const oversizeFirst: Load = {
  name: 'before login: oversize first messages',
  limits: ['linkMessageBytes', 'maxBufferedBytes'],
  passes: true,
  run(run) {
    const message = text(FIXED.linkMessage).json()
    const tasks = (['ws', 'tcp', 'dnode', 'sockjs', 'xhr'] as const).map((way) => async () => {
      const client = await new Client(run, way).opened()
      const sent = performance.now()
      client.due = () => sent
      await Promise.all([client.send(message, false), client.ended])
    })
    return inTurn(run, 20, tasks)
  },
}

const largeBodies: Load = {
  name: 'before login: large bodies to /register and xhr_send',
  limits: ['registerBytes', 'linkMessageBytes'],
  passes: true,
  lingers: FIXED.unpolled,
  run(run) {
    const places = [
      { pathFor: async () => '/register', cap: FIXED.registerBody },
      { pathFor: openSession, cap: 2 * FIXED.linkMessage },
    ]
    const tasks = places.flatMap(({ pathFor, cap }) =>
      [true, false].map((announced) => async () => {
        const { request, reply } = begin(run, await pathFor(run), announced ? { 'Content-Length': 2 ** 30 } : {})
        request.write(Buffer.alloc(announced ? 1 : cap + 1, ' '))
        run.expect(false, await answerOf(run, reply), `a body of more than ${cap} bytes`)
      }),
    )
    return inTurn(run, 20, tasks)
  },
}

const pingFlood: Load = {
  name: 'before login: floods of pings, small and swelling',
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
    return inTurn(run, 12, tasks)
  },
}

const pipelined: Load = {
  name: 'before login: many requests at once on one HTTP socket',
  limits: ['pipelinedRequests'],
  passes: true,
  run(run) {
    const request = `GET /metrics HTTP/1.1\r\nHost: 127.0.0.1\r\nAuthorization: Bearer ${forged(run)}\r\n\r\n`
    const task = async (): Promise<void> => {
      const { socket } = socketTo(run, run.target.ws)
      const sent = performance.now()
      socket.resume().write(request.repeat(4 * FIXED.pipelinedRequests))
      await new Promise((resolve) => socket.on('close', resolve))
      run.tally.refused(undefined, sent)
    }
    return inTurn(run, 20, [task])
  },
}

const crammedFrames: Load = {
  name: 'before login: too many messages in one SockJS frame',
  limits: ['sockJsMessages', 'linkMessageBytes', 'limits.decodedBytes'],
  passes: true,
  lingers: FIXED.unpolled,
  run(run) {
    const frame = repeated(plain(''), 4 * FIXED.sockJsMessages).json()
    const task = async (): Promise<void> =>
      run.expect(false, await answerOf(run, post(run, await openSession(run), frame)), 'a crammed frame')
    return inTurn(run, 8, [task])
  },
}

export const INTRUDERS = [fatCredentials, badTokens, oversizeFirst, largeBodies, pipelined, crammedFrames, pingFlood]
