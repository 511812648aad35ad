import { setTimeout as pause } from 'node:timers/promises'
import * as current from 'kitemesh'
import { obey } from './process.js'
import { loadRelease } from './release.js'

/** Milliseconds between one caller's calls, and between a stream's items. At 100 the rig alone fills two cores. */
const EVERY = 250
/** Milliseconds between first calls, of all callers together. */
const FIRST_CALL_EVERY = 100
/** In one pair of this many, the worker also publishes to a topic that the caller follows. */
const TOPIC_EVERY = 5

export interface Tally {
  calls: number
  /** Calls to a worker with which the caller had no session. */
  firstCalls: number
  items: number
  /** Those of topics, as delivered. */
  messages: number
  failures: string[]
  /** The longest wait for a result or an item, in milliseconds. */
  stall: number
  /** The same for an acknowledgement or a message of a topic. */
  topicStall: number
}

const fresh = (): Tally => ({ calls: 0, firstCalls: 0, items: 0, messages: 0, failures: [], stall: 0, topicStall: 0 })
let tally = fresh()
let router: current.Router
const pairs: { caller: current.Kite; workerId: string }[] = []
/** The results, items and messages that are being waited for. */
const awaited = new Set<Promise<unknown>>()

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

/** Counts as a stall what it takes beyond `due` milliseconds. */
async function timed<Value>(promise: Promise<Value>, due = 0, kind: 'stall' | 'topicStall' = 'stall'): Promise<Value> {
  const since = performance.now()
  awaited.add(promise)
  try {
    return await promise
  } finally {
    awaited.delete(promise)
    tally[kind] = Math.max(tally[kind], performance.now() - since - due)
  }
}

function call(kind: 'calls' | 'firstCalls', id: string, worker: Worker, n: number): void {
  timed(worker.next(id, n)).then((before) => {
    if (before !== n - 1) failed(new Error(`Call ${n} ran after ${before}`))
    tally[kind]++
  }, failed)
}

async function keepCalling(id: string, worker: Worker): Promise<void> {
  for (let n = 0; ; n++) {
    call('calls', id, worker, n)
    await pause(EVERY)
  }
}

/** Each caller in turn calls a worker that it has not called before. */
async function keepMeeting(): Promise<void> {
  for (let distance = 1; distance < pairs.length; distance++)
    for (const [at, { caller }] of pairs.entries()) {
      const { workerId } = pairs[(at + distance) % pairs.length] as (typeof pairs)[number]
      call('firstCalls', caller.id, caller.peer<ReturnType<typeof workerMethods>>(workerId).remote, 0)
      await pause(FIRST_CALL_EVERY)
    }
}

async function keepReading(worker: Worker): Promise<void> {
  const items = (await worker.count())[Symbol.asyncIterator]()
  for (let expected = 0; ; expected++) {
    const { value } = await timed(items.next(), EVERY)
    if (value !== expected) throw new Error(`Item ${value} came in place of ${expected}`)
    tally.items++
  }
}

async function keepPublishing(topic: current.Topic<number>): Promise<void> {
  for (let n = 0; ; n++) {
    timed(topic.publish(n), 0, 'topicStall').catch(failed)
    await pause(EVERY)
  }
}

async function keepFollowing(messages: current.Subscription<number>): Promise<void> {
  messages.on('gap', () => failed(new Error('A topic had a gap')))
  for (let expected = 0; ; expected++) {
    const { value: message } = await timed(messages.next(), EVERY, 'topicStall')
    if (message.value !== expected) failed(new Error(`Message ${message.value} came in place of ${expected}`))
    expected = message.value
    tally.messages++
  }
}

const commands = {
  async route(cluster: string, port: number): Promise<number> {
    router = new current.Router({ cluster })
    return Number(new URL(await router.listen(port)).port)
  },
  drain: () => router.close({ drain: true }),
  kites: () => router.connections.length,
  /** Starts pairs of a worker and its caller, on default options. The release's kites use no topics, as they do not publish again. */
  async pairs(workerUrl: string, callerUrl: string, count: number, released: boolean): Promise<void> {
    const { Kite } = released ? await loadRelease() : current
    const pair = async (_: unknown, n: number): Promise<void> => {
      const worker = new Kite({ url: workerUrl, name: 'worker', methods: workerMethods() })
      await worker.ready()
      const caller = new Kite({ url: callerUrl, name: 'caller' })
      const { remote } = caller.peer<ReturnType<typeof workerMethods>>(worker.id)
      await remote.next('', 0)
      pairs.push({ caller, workerId: worker.id })
      void keepCalling(caller.id, remote)
      keepReading(remote).catch(failed)
      if (released || n % TOPIC_EVERY) return
      keepFollowing(await caller.topic<number>(worker.id).subscribe()).catch(failed)
      void keepPublishing(worker.topic(worker.id))
    }
    await Promise.all(Array.from({ length: count }, pair))
  },
  startFirstCalls: () => void keepMeeting(),
  /** Waits for every result, item and message that is due, so that a session that is being lost shows in this step. */
  async settle(): Promise<void> {
    await Promise.allSettled(awaited)
    await pause(0)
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
