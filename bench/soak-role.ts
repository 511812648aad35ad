import { subscribe } from 'node:diagnostics_channel'
import type { Socket } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { Kite, type KiteError, type KiteOptions, method, Router } from 'kitemesh'
import { generateKey, sealed } from 'kitemesh/sealed'
import { webrtc } from 'kitemesh/webrtc'
import { obey, settledHeap } from './process.js'
import { loadRelease } from './release.js'
import { numberer, TopicCheck, tallyOf } from './topic-check.js'

const methods = {
  /** Each lane numbers its calls, so a number that does not rise has run twice or out of order. */
  count: method((ctx, lane: string, n: number): number => {
    const last = lanes.get(ctx.connection) ?? new Map<string, number>()
    if (n <= (last.get(lane) ?? -1)) ranTwice++
    lanes.set(ctx.connection, last.set(lane, n))
    return n
  }),
  report: async (callback: (n: number) => Promise<number>): Promise<number> => callback(1),
  wait: method(({ signal }) => pause(60_000, undefined, { signal })),
  async *flow(): AsyncGenerator<Buffer> {
    for (;;) yield Buffer.alloc(20_000)
  },
}

const lanes = new WeakMap<object, Map<string, number>>()
const outcomes: Record<string, { made: number; succeeded: number; wrong: number; failed: Record<string, number> }> = {}
const loops: Promise<void>[] = []
const residents: Kite[] = []
const checks: TopicCheck[] = []
let visitorsGaps = 0
const sockets = new Set<Socket>()
let [going, ranTwice, direct] = [true, 0, 0]
let router: Router

const TOKEN_TTL = 15_000
const { Kite: ReleasedKite } = await loadRelease()

/** The kinds of kite that stay, each as a class and its options. ICE is allowed only in a network of our own. */
const KINDS: Record<string, [typeof Kite, KiteOptions]> = {
  plain: [Kite, {}],
  sealed: [Kite, { seal: sealed({ key: await generateKey(), trust: 'any' }) }],
  released: [ReleasedKite, {}],
  ...(process.env.KITEMESH_ISOLATED && { webrtc: [Kite, { upgrade: webrtc() }] }),
}

function renewing(privateKey: string): KiteOptions {
  const issuer = new Router({ keys: { privateKey } })
  return { auth: async () => ({ type: 'token', key: await issuer.issueToken('ada', { ttl: TOKEN_TTL }) }) }
}

function resident(kind: string, options: KiteOptions): Kite {
  const [Class, more] = KINDS[kind] as [typeof Kite, KiteOptions]
  const kite = new Class({ ...more, ...options })
  residents.push(kite)
  return kite
}

const pick = <Item>(items: Item[]): Item => items[Math.floor(Math.random() * items.length)] as Item

async function oneCall(kite: Kite, name: string, lane: string, n: number): Promise<void> {
  const label = `${kite.getKiteInfo().name} to ${name}`
  const tally = outcomes[label] ?? { made: 0, succeeded: 0, wrong: 0, failed: {} }
  outcomes[label] = tally
  const peer = kite.peer<typeof methods>({ name })
  const kinds = [
    async () => (await peer.remote.count(lane, n)) === n,
    async () => (await peer.remote.report(async (x) => x + n)) === n + 1,
    () =>
      peer
        .tell('wait', [], { signal: AbortSignal.timeout(5) })
        .catch((error) => error.type === 'cancelled' || Promise.reject(error)),
    async () => {
      let items = 0
      for await (const chunk of await peer.remote.flow()) if (chunk.length !== 20_000 || ++items === 10) break
      return items === 10
    },
  ]
  tally.made++
  if (peer.connections[0]?.transport === 'webrtc') direct++
  try {
    tally[(await pick(kinds)()) ? 'succeeded' : 'wrong']++
  } catch (error) {
    const type = (error as KiteError).type ?? String(error)
    tally.failed[type] = (tally.failed[type] ?? 0) + 1
  }
}

function repeat(task: (turn: number) => Promise<unknown>): void {
  const loop = async (): Promise<void> => {
    for (let turn = 0; going; turn++) await Promise.all([task(turn), pause(20)])
  }
  loops.push(loop())
}

const commands = {
  router(where: number | string, cluster: string, privateKey: string) {
    subscribe('net.server.socket', (accepted) => {
      const { socket } = accepted as { socket: Socket }
      sockets.add(socket.once('close', () => sockets.delete(socket)))
    })
    router = new Router({ cluster, keys: { privateKey }, topics: true })
    return router.listen(where)
  },
  drain: () => router.close({ drain: 3000 }),
  /** Breaks about half of its sockets. */
  cut() {
    for (const socket of sockets) if (pick([true, false])) socket.destroy()
  },
  async worker(url: string[], privateKey: string) {
    const common = { url, methods, ...renewing(privateKey) }
    await Promise.all(Object.keys(KINDS).map((name) => resident(name, { ...common, name }).ready()))
    repeat(numberer(residents[0] as Kite, 'news'))
    // Workers that come, serve for a while, and leave, with and without a drain.
    for (const _ of [1, 2, 3])
      repeat(async () => {
        const visitor = new Kite({ ...common, name: 'visitor' })
        await pause(200 + Math.random() * 800)
        await visitor.close({ drain: pick([false, 500]) })
      })
  },
  async caller(url: string[], slowUrl: string[], privateKey: string) {
    const common = { url, register: false, ...renewing(privateKey) }
    const plain = resident('plain', { ...common, name: 'plain' })
    const slow = resident('plain', { ...common, name: 'slow', url: slowUrl })
    const pairs: [Kite, string][] = [
      ...Object.keys(KINDS).map((name): [Kite, string] => [
        name === 'plain' ? plain : resident(name, { ...common, name }),
        name === 'released' ? 'plain' : name,
      ]),
      [plain, 'released'],
      [plain, 'visitor'],
      [slow, 'plain'],
    ]
    for (const [kite, name] of pairs) for (const lane of ['a', 'b']) repeat((turn) => oneCall(kite, name, lane, turn))
    for (const kite of [plain, slow]) checks.push(new TopicCheck(await kite.topic('news').subscribe({ presence: 1 })))
    repeat(async () => {
      const visitor = new Kite({ ...common, name: 'visitor' })
      const joining = visitor
        .topic('news')
        .subscribe({ presence: 2 })
        .then((lines) => lines.on('gap', () => visitorsGaps++))
      await Promise.allSettled([
        joining,
        pause(100),
        ...['a', 'b', 'c'].map((lane) => oneCall(visitor, 'plain', lane, 0)),
      ])
      await visitor.close()
    })
  },
  heap: settledHeap,
  async stop() {
    going = false
    await Promise.all(loops)
    const topic = tallyOf(checks)
    return { outcomes, ranTwice, direct, topic: { ...topic, gaps: topic.gaps + visitorsGaps } }
  },
  async held() {
    await settledHeap()
    const all = residents.map((kite) => kite.stats())
    return all.reduce((sum, { pendingCalls, runningCalls, streams }) => sum + pendingCalls + runningCalls + streams, 0)
  },
}

export type SoakCommands = typeof commands

obey(commands)
