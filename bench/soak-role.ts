import { setTimeout as pause } from 'node:timers/promises'
import { Kite, KiteError, method, Router } from 'kitemesh'
import { obey, settledHeap } from './process.js'

const methods = {
  /** Each lane numbers its calls, so a number that does not rise has run twice or out of order. */
  count: method((ctx, lane: string, n: number): number => {
    const last = lanes.get(ctx.connection) ?? new Map<string, number>()
    if (n <= (last.get(lane) ?? -1)) outcomes.ranTwice++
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
const outcomes = { made: 0, succeeded: 0, ranTwice: 0, wrong: 0, failed: {} as Record<string, number> }
const loops: Promise<void>[] = []
let going = true
let resident: Kite | undefined

const pick = <Item>(items: Item[]): Item => items[Math.floor(Math.random() * items.length)] as Item

async function oneCall(kite: Kite, name: string, lane: string, n: number): Promise<void> {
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
  outcomes.made++
  try {
    outcomes[(await pick(kinds)()) ? 'succeeded' : 'wrong']++
  } catch (error) {
    const type = error instanceof KiteError ? error.type : String(error)
    outcomes.failed[type] = (outcomes.failed[type] ?? 0) + 1
  }
}

function repeat(task: (turn: number) => Promise<unknown>): void {
  const loop = async (): Promise<void> => {
    for (let turn = 0; going; turn++) await Promise.all([task(turn), pause(10)])
  }
  loops.push(loop())
}

const commands = {
  router: (port: number) => new Router().listen(port),
  async worker(url: string[]) {
    resident = new Kite({ url, name: 'resident', methods })
    await resident.ready()
    // Workers that come, serve for a while, and leave, with and without a drain.
    for (const _ of [1, 2, 3])
      repeat(async () => {
        const visitor = new Kite({ url, name: 'visitor', methods })
        await pause(200 + Math.random() * 800)
        await visitor.close({ drain: pick([false, 500]) })
      })
  },
  caller(url: string[]) {
    const kite = new Kite({ url })
    resident = kite
    for (let lane = 0; lane < 8; lane++)
      repeat((turn) => oneCall(kite, lane < 6 ? 'resident' : 'visitor', `lane ${lane}`, turn))
    repeat(async () => {
      const visitor = new Kite({ url })
      await Promise.all([1, 2, 3].map((n) => oneCall(visitor, 'resident', `lane ${n}`, 0)))
      await visitor.close()
    })
  },
  heap: settledHeap,
  async stop() {
    going = false
    await Promise.all(loops)
    return outcomes
  },
  async held() {
    await settledHeap()
    const { pendingCalls = 0, runningCalls = 0, streams = 0 } = resident?.stats() ?? {}
    return pendingCalls + runningCalls + streams
  },
}

export type SoakCommands = typeof commands

obey(commands)
