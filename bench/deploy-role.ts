import { setTimeout as pause } from 'node:timers/promises'
import * as current from 'kitemesh'
import { obey } from './process.js'
import { loadRelease } from './release.js'

/** Milliseconds between one caller's calls, and between a stream's items. At 100 the rig alone fills two cores. */
const EVERY = 250

export interface Tally {
  calls: number
  items: number
  failures: string[]
  /** The longest wait for a result or an item, in milliseconds. */
  stall: number
}

const fresh = (): Tally => ({ calls: 0, items: 0, failures: [], stall: 0 })
let tally = fresh()
let router: current.Router

function workerMethods() {
  const last = new Map<string, number>()
  return {
    /** Gives the caller's previous number, so that a call which is lost, doubled or overtaken shows. */
    next(caller: string, n: number): number {
      const before = last.get(caller) ?? -1
      last.set(caller, n)
      return before
    },
    async *count(): AsyncGenerator<number> {
      for (let n = 0; ; n++) yield await pause(EVERY, n)
    },
  }
}

type Worker = current.Remote<ReturnType<typeof workerMethods>>

const failed = (error: Error): unknown => tally.failures.push(error.message)

async function keepCalling(id: string, worker: Worker): Promise<void> {
  for (let n = 0; ; n++) {
    const sent = performance.now()
    worker.next(id, n).then((before) => {
      if (before !== n - 1) failed(new Error(`Call ${n} ran after ${before}`))
      tally.calls++
      tally.stall = Math.max(tally.stall, performance.now() - sent)
    }, failed)
    await pause(EVERY)
  }
}

async function keepReading(worker: Worker): Promise<void> {
  let [expected, last] = [0, performance.now()]
  for await (const n of await worker.count()) {
    if (n !== expected++) throw new Error(`Item ${n} came out of turn`)
    tally.items++
    tally.stall = Math.max(tally.stall, performance.now() - last - EVERY)
    last = performance.now()
  }
}

const commands = {
  async route(cluster: string, port: number): Promise<number> {
    router = new current.Router({ cluster })
    return Number(new URL(await router.listen(port)).port)
  },
  drain: () => router.close({ drain: true }),
  /** Starts pairs of a worker and its caller, on default options. */
  async pairs(url: string, count: number, released: boolean): Promise<void> {
    const { Kite } = released ? await loadRelease() : current
    const pair = async (): Promise<void> => {
      const worker = new Kite({ url, name: 'worker', methods: workerMethods() })
      await worker.ready()
      const caller = new Kite({ url, name: 'caller' })
      const { remote } = caller.peer<ReturnType<typeof workerMethods>>(worker.id)
      await remote.next('', 0)
      void keepCalling(caller.id, remote)
      keepReading(remote).catch(failed)
    }
    await Promise.all(Array.from({ length: count }, pair))
  },
  /** What has happened since this was last asked. */
  take(): Tally {
    const taken = tally
    tally = fresh()
    return taken
  },
}

export type DeployCommands = typeof commands

obey(commands)
