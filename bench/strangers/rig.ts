import { setTimeout as pause } from 'node:timers/promises'
import type { Measured as Rate } from '../load.js'
import { Child, usageOf } from '../process.js'
import type { Fared, HonestCommands } from './honest-role.js'
import { type Counters, rise, scrape } from './metrics.js'
import type { RouterCommands } from './router-role.js'
import { type Allowed, documented } from './scale.js'
import type { StrangerCommands } from './strangers-role.js'
import type { Seen } from './tally.js'
import type { Target } from './target.js'

export const HEAP_MB = 256
/** Bytes that may stay after a load, over what the router held at its start: compiled code, and caches. */
export const MAY_STAY = 12e6
/** Milliseconds that memory has to come back, after what a load is meant to leave behind has gone. */
const SETTLE = 3000
/** Enough for each load to have users of its own. */
const USERS = 40

export interface Held {
  heap: number
  buffers: number
}

export interface Measured {
  seen: Seen
  honest: Fared
  counted: Counters
  peakHeap: number
  peakBuffers: number
  peakRss: number
  after: Held
  /** Bytes over what the router held at its start. */
  stayed: number
}

type Start = Awaited<ReturnType<RouterCommands['start']>>
/** Gets a load ready, and gives what runs it. */
export type Burden = (
  strangers: Child<StrangerCommands>,
  target: Target,
  allowed: Allowed,
) => Promise<() => Promise<Seen>>

const child = <Commands extends RouterCommands | HonestCommands | StrangerCommands>(role: string, flags?: string[]) =>
  new Child<Commands>(new URL(`${role}-role.js`, import.meta.url), role, flags)

/** A router, the honest pair and the other clients, each in a process of its own. */
export class Rig {
  readonly #router = child<RouterCommands>('router', [`--max-old-space-size=${HEAP_MB}`])
  readonly #honest = child<HonestCommands>('honest')
  readonly #strangers = child<StrangerCommands>('strangers')
  readonly #ready: Promise<Start & { idle: Held }>

  constructor(release: boolean) {
    this.#ready = this.#start(release)
  }

  /** Rejects if the router dies, or the measuring fails. */
  async measure(burden: Burden, lingers = 0): Promise<Measured> {
    const { process: router } = this.#router
    let died = (): void => {}
    const death = new Promise<never>((_, reject) => {
      died = () => reject(new Error('the router died'))
    })
    router.once('exit', died)
    // A router's sockets fail a moment before its end is known.
    const measured = this.#measure(burden, lingers).catch((error) => pause(1000).then(() => Promise.reject(error)))
    return Promise.race([death, measured]).finally(() => router.off('exit', died))
  }

  /** The rate and times of one honest user who has the router to themselves. */
  async heavyUser(inFlight: number, ms: number): Promise<Rate> {
    await this.#ready
    return this.#honest.ask('heavy', inFlight, ms)
  }

  async end(): Promise<void> {
    await Promise.all(
      [this.#strangers, this.#honest, this.#router].map((each) =>
        each.end(process.env.PROFILE ? undefined : 'SIGKILL'),
      ),
    )
  }

  async #start(release: boolean): Promise<Start & { idle: Held }> {
    const started = await this.#router.ask('start', release, USERS)
    const { target, honestKey } = started
    await Promise.all([
      this.#honest.ask('start', target, honestKey),
      this.#strangers.ask('serve', target),
      scrape(target),
    ])
    return { ...started, idle: await this.#router.ask('held') }
  }

  async #measure(burden: Burden, lingers: number): Promise<Measured> {
    const { target, heapLimit, idle } = await this.#ready
    const load = await burden(this.#strangers, target, documented(heapLimit))
    const before = await scrape(target)
    await Promise.all([this.#router.ask('watchHeap'), this.#honest.ask('begin')])
    let peakRss = 0
    const sampling = setInterval(() => {
      peakRss = Math.max(peakRss, usageOf(this.#router.pid).rss)
    }, 20).unref()
    const seen = await load().finally(() => clearInterval(sampling))
    // The clients' leaving is a load too, and the router has dealt with most of it when it answers this.
    const counted = rise(before, await scrape(target))
    const [honest, peaks] = await Promise.all([this.#honest.ask('finish'), this.#router.ask('peaks')])
    return { seen, honest, counted, ...peaks, peakRss, ...(await this.#settle(idle, lingers + SETTLE)) }
  }

  async #settle(idle: Held, ms: number): Promise<Pick<Measured, 'after' | 'stayed'>> {
    const deadline = performance.now() + ms
    for (;;) {
      const after = await this.#router.ask('held')
      const stayed = after.heap + after.buffers - idle.heap - idle.buffers
      if (stayed <= MAY_STAY || performance.now() > deadline) return { after, stayed }
      await pause(250)
    }
  }
}
