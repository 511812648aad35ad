// Clients that make a router hold bytes: they do not read what it sends, or do not finish what they send.

import type { Client } from '../clients/client.js'
import { gatewayPath } from '../clients/dialects.js'
import { answerOf, bearer, begin } from '../clients/http.js'
import { NativeClient, PART } from '../clients/native.js'
import { OldClient } from '../clients/old.js'
import { countdown, type Load, type Run } from '../run.js'
import { perScale } from '../scale.js'
import { NO_ARGS, only, text } from '../values.js'

const HELD = ['limits.replayBytes', 'maxBufferedBytes']

/** What the system may buffer for one socket, each way, before a router holds anything. */
const SYSTEM_BUFFERS = 12 * 1024 * 1024

const spaces = perScale(({ messageBytes }) => Buffer.alloc(messageBytes, ' '))

const chunkBytes = ({ scale }: Run): number => Math.min(PART, Math.floor(scale.allowed.messageBytes / 2))

/** More than a router may hold for one client: three times `replayBytes`, or all that it may hold at all. */
function pastHolding({ scale: { allowed } }: Run): number {
  return Math.min(3 * allowed.replayBytes, 1.5 * allowed.maxBufferedBytes) + SYSTEM_BUFFERS
}

const deaf = (dialect: string, logIn: (run: Run) => Promise<NativeClient | OldClient>): Load => ({
  name: `a client that never reads, ${dialect}`,
  limits: HELD,
  passes: true,
  async run(run) {
    const client = await logIn(run)
    const args = only(text(chunkBytes(run)))
    const answers = []
    client.stopReading()
    for (let sent = 0; sent < pastHolding(run) && client.live; sent += chunkBytes(run)) {
      answers.push(client.call('kite.echo', args))
      await client.written()
    }
    client.readAgain()
    await Promise.all(answers)
  },
})

const deafCallee: Load = {
  name: 'clients that never read, as the callees of their own circuits',
  limits: HELD,
  passes: true,
  run(run) {
    const chunk = Buffer.alloc(chunkBytes(run))
    return run.many(Math.max(run.count(4), 2), async (n) => {
      const callee = await NativeClient.logIn(run, 'ws')
      const caller = n % 2 ? callee : await NativeClient.logIn(run, 'tcp')
      const circuit = await caller.openCircuit(callee.id)
      const closed = countdown(1)
      let open = circuit.served
      caller.onCircuitClose = (error) => {
        // One who calls itself holds both halves, and hears of one refusal twice.
        if (!open) return
        open = false
        closed.tick()
        // A callee that was dropped has a refusal of its own.
        if (error?.type !== 'disconnect') run.tally.refused(error, caller.due(), 'circuit')
      }
      callee.stopReading()
      for (let sent = 0; circuit.served && open && caller.live && sent < pastHolding(run); sent += chunk.length)
        await caller.relay(circuit.value as number, chunk)
      callee.readAgain()
      await Promise.race([closed.done, caller.ended])
      await callee.call('kite.ping', NO_ARGS)
    })
  },
}

/** Holders of nearly a whole message each, four times as many as fit. All that do not fit must go. */
async function overfill(run: Run, hold: (bytes: number, n: number) => Promise<{ ended: Promise<unknown> }>) {
  const { messageBytes, maxBufferedBytes } = run.scale.allowed
  const bytes = messageBytes - 1024
  const fit = Math.ceil(maxBufferedBytes / bytes)
  const gone = countdown(3 * fit)
  await run.many(4 * fit + 1, async (n) => void (await hold(bytes, n)).ended.then(gone.tick), 8)
  await gone.done
}

const unfinished = (dialect: string, hold: (run: Run, bytes: number, n: number) => Promise<Client>): Load => ({
  name: `unfinished large messages on many connections, ${dialect}`,
  limits: ['maxBufferedBytes'],
  passes: true,
  prepare: spaces,
  run: (run) => overfill(run, (bytes, n) => hold(run, bytes, n)),
})

async function nativeParts(run: Run, bytes: number, n: number): Promise<Client> {
  const client = await NativeClient.logIn(run, n % 2 ? 'ws' : 'tcp')
  const count = Math.ceil(bytes / PART)
  const part = Buffer.alloc(Math.floor(bytes / count))
  for (let sent = 0; sent < count; sent++) await client.part(part)
  return client
}

async function oldFragment(run: Run, bytes: number, n: number): Promise<Client> {
  const client = await OldClient.logIn(run, n % 2 ? 'ws' : 'sockjs')
  await client.begin(spaces(run.scale).subarray(0, bytes))
  return client
}

const slowBodies: Load = {
  name: 'many slow gateway bodies at once',
  limits: ['maxBufferedBytes'],
  passes: true,
  run: (run) =>
    overfill(run, async (bytes) => {
      const headers = { ...bearer(run.target.webKey), 'Content-Length': bytes + 1 }
      const { request, reply } = begin(run, gatewayPath('kite.ping'), headers)
      const ended = answerOf(run, reply, () => run.lastSent)
      await Promise.race([
        new Promise((resolve) => request.write(spaces(run.scale).subarray(0, bytes), resolve)),
        ended,
      ])
      return { ended }
    }),
}

const echoed = perScale(({ messageBytes }) => only(text(messageBytes - 4096)).json())

/** Each response is larger than the system can buffer, and only its head is read. */
const unreadResponses: Load = {
  name: 'gateway responses that are never read',
  limits: HELD,
  passes: false,
  prepare: echoed,
  async run(run) {
    const { messageBytes, maxBufferedBytes } = run.scale.allowed
    const body = echoed(run.scale)
    const ask = async (): Promise<void> => {
      const { request, reply } = begin(run, gatewayPath('kite.echo'), bearer(run.target.webKey))
      const started = performance.now()
      request.end(body)
      const status = await new Promise((resolve) => {
        request.on('response', (response) =>
          resolve((response.statusCode === 200 ? response.pause() : response).statusCode),
        )
        void reply.then(resolve)
      })
      if (status === 200) run.tally.served()
      else await answerOf(run, reply, () => started)
    }
    await run.many(run.count((3 * maxBufferedBytes) / messageBytes), ask, 2)
  },
}

export const BUFFERS = [
  deaf('native', (run) => NativeClient.logIn(run, 'ws')),
  deaf('kite.js', (run) => OldClient.logIn(run, 'ws')),
  deafCallee,
  unreadResponses,
  unfinished('native', nativeParts),
  unfinished('kite.js', oldFragment),
  slowBodies,
]
