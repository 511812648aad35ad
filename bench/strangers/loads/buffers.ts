// Clients that make a router hold bytes: they do not read what it sends, or do not finish what they send.

import type { Client } from '../clients/client.js'
import { gatewayPath } from '../clients/dialects.js'
import { answerOf, bearer, begin } from '../clients/http.js'
import { NativeClient, PART } from '../clients/native.js'
import { OldClient } from '../clients/old.js'
import { countdown, type Load, type Run } from '../run.js'
import { perScale } from '../scale.js'
import { only, text } from '../values.js'

/** What the system may buffer for one socket, each way, before a router holds anything. */
const SYSTEM_BUFFERS = 12 * 1024 * 1024

const spaces = perScale(({ messageBytes }) => Buffer.alloc(messageBytes, ' '))

const chunkBytes = ({ scale }: Run): number => Math.min(PART, Math.floor(scale.allowed.messageBytes / 2))

/** More than a router may hold for one client: three times `replayBytes`, or all that it may hold at all. */
function pastHolding({ scale: { allowed } }: Run): number {
  return Math.min(3 * allowed.replayBytes, 1.5 * allowed.maxBufferedBytes) + SYSTEM_BUFFERS
}

async function echoUnread(run: Run, client: NativeClient | OldClient): Promise<void> {
  const args = only(text(chunkBytes(run)))
  const answers = []
  client.stopReading()
  for (let sent = 0; sent < pastHolding(run) && client.live; sent += chunkBytes(run)) {
    answers.push(client.call('kite.echo', args))
    await client.written()
  }
  client.readAgain()
  await Promise.all(answers)
}

export const unreadAnswers: Load = {
  name: 'clients that never read: native and kite.js',
  limits: ['limits.replayBytes', 'maxBufferedBytes'],
  passes: true,
  steps: 2,
  async run(run) {
    await echoUnread(run, await NativeClient.logIn(run, 'ws'))
    await echoUnread(run, await OldClient.logIn(run, 'ws'))
  },
}

/** Sends all but the end of a message of so many bytes. `ended` follows when the router drops the client. */
type Unfinished = (run: Run, bytes: number, n: number) => Promise<{ ended: Promise<unknown> }>

/** Clients with nearly a whole message each, four times as many as fit. All that do not fit must go. */
async function overfill(run: Run, hold: Unfinished): Promise<void> {
  const { messageBytes, maxBufferedBytes } = run.scale.allowed
  const bytes = messageBytes - 1024
  const fit = Math.ceil(maxBufferedBytes / bytes)
  const gone = countdown(3 * fit)
  await run.many(4 * fit + 1, async (n) => void (await hold(run, bytes, n)).ended.then(gone.tick), 8)
  await gone.done
}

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

const gatewayBody: Unfinished = async (run, bytes) => {
  const headers = { ...bearer(run.target.webKey), 'Content-Length': bytes + 1 }
  const { request, reply } = begin(run, gatewayPath('kite.ping'), headers)
  const ended = answerOf(run, reply, () => run.lastSent)
  await Promise.race([new Promise((resolve) => request.write(spaces(run.scale).subarray(0, bytes), resolve)), ended])
  return { ended }
}

export const unfinishedMessages: Load = {
  name: 'unfinished large messages: native, kite.js and gateway',
  limits: ['maxBufferedBytes'],
  passes: true,
  steps: 3,
  prepare: spaces,
  async run(run) {
    for (const hold of [nativeParts, oldFragment, gatewayBody]) await overfill(run, hold)
  },
}
