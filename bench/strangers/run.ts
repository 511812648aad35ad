import { setTimeout as pause } from 'node:timers/promises'
import type { Scale } from './scale.js'
import { type Seen, Tally } from './tally.js'
import type { Target } from './target.js'

/** One kind of client that goes to a limit, or past it. */
export interface Load {
  name: string
  /** The limits that its refusals may name. */
  limits: string[]
  /** The types of the errors that it may get besides, which no limit causes. */
  errors?: string[]
  /** Whether it goes past a limit for certain, so that the router must refuse something. */
  passes: boolean
  /** How many times the usual deadline it gets, as it is made of several parts. Default 1. */
  steps?: number
  /** Milliseconds for which the router is meant to keep what it leaves behind. */
  lingers?: number
  /** Makes its large messages ahead. Making them stalls this process, and with it the loads that run beside it. */
  prepare?(scale: Scale): unknown
  /** Resolves when all that it waits for has come. */
  run(run: Run): Promise<unknown>
}

/** What a call came to. */
export type Answer = { served: true; value: unknown } | { served: false }

/** No process opens more, so that it stays within common limits on files. */
export const MAX_SOCKETS = 8800
const MAX_ROUNDS = 1000
const OPENING_AT_ONCE = 64

let sockets = 0
let lastSent = 0

/** What a load works with: the target, its size, its tally, and the sockets to close when it stops. */
export class Run {
  readonly tally = new Tally()
  readonly #ends: number
  readonly #closers = new Set<() => void>()
  #stopped = false

  constructor(
    readonly target: Target,
    readonly scale: Scale,
    /** The place of this load's user in `target.keys`. */
    readonly user: number,
  ) {
    this.#ends = performance.now() + scale.duration
  }

  /** When any client of this process last dialled or sent. A router drops one client to make room for another. */
  get lastSent(): number {
    return lastSent
  }

  /** Notes that a client sends now, and gives that time. */
  sending(): number {
    lastSent = performance.now()
    return lastSent
  }

  get stopped(): boolean {
    return this.#stopped
  }

  /** Milliseconds until the load has lasted its time. */
  get left(): number {
    return Math.max(this.#ends - performance.now(), 0)
  }

  /** The kite.key of this load's user, or of one of the users after it. */
  key(offset = 0): string {
    const { keys } = this.target
    return keys[(this.user + offset) % keys.length] as string
  }

  /** A count at this scale. */
  count(full: number): number {
    return Math.ceil(full * this.scale.share)
  }

  /** Takes a place for a socket, which `close` must end. Gives the function that frees the place. */
  own(close: () => void): () => void {
    if (this.#stopped) throw new Error('The load has stopped')
    if (sockets >= MAX_SOCKETS) throw new RangeError(`The loads want more than ${MAX_SOCKETS} sockets`)
    sockets++
    this.sending()
    this.#closers.add(close)
    return () => {
      if (this.#closers.delete(close)) sockets--
    }
  }

  /** Does a round, and more of them while there is time. */
  async repeat(round: () => Promise<unknown>): Promise<void> {
    let rounds = 0
    do await round()
    while (++rounds < MAX_ROUNDS && this.left && !this.#stopped)
  }

  /** Makes many things, a few at a time. */
  async many<Made>(count: number, make: (n: number) => Promise<Made>, atOnce = OPENING_AT_ONCE): Promise<Made[]> {
    const made: Made[] = []
    let next = 0
    const lane = async (): Promise<void> => {
      for (let n = next++; n < count && !this.#stopped; n = next++) made[n] = await make(n)
    }
    await Promise.all(Array.from({ length: Math.min(atOnce, count) }, lane))
    return made
  }

  /** Notes it if an answer is not as the limits say. */
  expect(served: boolean, answer: Answer, what: string): void {
    if (answer.served !== served) this.tally.wrong(`${what} was ${answer.served ? 'served' : 'refused'}`)
  }

  stop(): void {
    this.#stopped = true
    for (const close of [...this.#closers]) close()
    sockets -= this.#closers.size
    this.#closers.clear()
  }
}

/**
 * Runs a load until it is done and has lasted its time, or until the signal. Then it closes all that the load opened.
 * Rejects if the load itself throws, as nothing was measured then.
 */
export async function drive(load: Load, target: Target, scale: Scale, signal: AbortSignal, user = 0): Promise<Seen> {
  const run = new Run(target, scale, user)
  const over = new AbortController()
  const aborted = new Promise<true>((resolve) => {
    if (signal.aborted) resolve(true)
    signal.addEventListener('abort', () => resolve(true), { signal: over.signal })
  })
  try {
    const timedOut = await Promise.race([load.run(run).then(() => false), aborted])
    if (!timedOut && run.left) await pause(run.left, undefined, { signal }).catch(() => {})
    return { ...run.tally.seen, timedOut }
  } finally {
    over.abort()
    run.stop()
  }
}

/** `done` resolves at this many ticks. */
export function countdown(count: number): { tick(): void; done: Promise<void> } {
  let left = count
  let finish = (): void => {}
  const done = new Promise<void>((resolve) => {
    finish = resolve
  })
  return { tick: () => void (--left || finish()), done }
}
