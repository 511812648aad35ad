import { setTimeout as pause } from 'node:timers/promises'
import { Kite, type KiteOptions, type Subscription } from 'kitemesh'
import { pack } from 'msgpackr'
import { obey } from '../process.js'

/** Milliseconds between the end of one of the pair's calls and the start of the next. */
const CALL_EVERY = 10
/** A slow run is to show its time, and not a timeout. */
const TIMEOUT = 300_000

const methods = { echo: (n: number) => n }
const kites: Kite[] = []
const subscriptions: Subscription[] = []
let drops = 0
let going = true
let calling: Promise<{ calls: number; longest: number }>

async function connected(options: KiteOptions): Promise<Kite> {
  const kite = new Kite({ ...options, timeout: TIMEOUT })
  await kite.ready()
  return kite.on('state', (state) => {
    if (state === 'reconnecting') drops++
  })
}

async function keepCalling(echo: (n: number) => Promise<number>): Promise<{ calls: number; longest: number }> {
  let [calls, longest] = [0, 0]
  for (; going; await pause(CALL_EVERY)) {
    const since = performance.now()
    if ((await echo(++calls)) !== calls) throw new Error(`Call ${calls} got a wrong answer`)
    longest = Math.max(longest, performance.now() - since)
  }
  return { calls, longest }
}

/** It counts joins, as reading `members` at each would copy the list. */
function untilListed(subscription: Subscription, count: number): Promise<void> {
  let known = subscription.members.length
  return new Promise((resolve) => {
    if (known === count) resolve()
    subscription.on('leave', () => known--).on('join', () => ++known === count && resolve())
  })
}

const commands = {
  async connect(url: string, count: number): Promise<void> {
    while (kites.length < count) {
      const length = Math.min(100, count - kites.length)
      kites.push(...(await Promise.all(Array.from({ length }, () => connected({ url })))))
    }
  },
  /** A kite drops the batches of a subscription that it has not made through `topic()`. */
  async join(realEvery: number): Promise<void> {
    const join = async (kite: Kite, n: number): Promise<unknown> => {
      const presence = { name: `Member ${n}` }
      if ((kites.length - 1 - n) % realEvery === 0)
        return subscriptions.push(await kite.topic('room').subscribe({ presence }))
      return kite.tell('kite.subscribe', ['room', { id: 1, key: kite.id, presence: pack(presence), times: true }])
    }
    await Promise.all(kites.map(join))
  },
  /** Resolves when each real subscription lists so many members. */
  async listed(count: number): Promise<void> {
    await Promise.all(subscriptions.map((subscription) => untilListed(subscription, count)))
  },
  async startCalls(url: string): Promise<void> {
    const callee = await connected({ url, methods })
    const { remote } = (await connected({ url })).peer<typeof methods>(callee.id)
    await remote.echo(0)
    calling = keepCalling(remote.echo)
  },
  stopCalls() {
    going = false
    return calling
  },
  drops: () => drops,
}

export type RoomCommands = typeof commands

obey(commands)
