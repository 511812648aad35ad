import { now } from '../util/time.js'
import type { Position } from './batch.js'
import type { LogEntry, TopicLog } from './log.js'
import { Members } from './members.js'
import type { Feed } from './subscriber.js'
import { Subscriber } from './subscriber.js'

/** How much of a topic a listener keeps for subscribers that were away. */
export interface TopicHistory {
  /** Default 1,000. */
  messages: number
  /** In milliseconds. Default 120,000. */
  maxAge: number
}

/** Runs a task in someone's turn. */
export type Later = (task: () => void) => void

/** Beyond its history, a log keeps up to this much for subscribers that are behind. */
const MAX_LAG = 8 * 1024 * 1024
/**
 * Subscribers served in one step of a round, before sockets are flushed. Few, to stay in the CPU cache and reuse pooled
 * writers.
 */
const AT_A_TIME = 16

/** One topic at one listener: its log, who is present, and the rounds in which its subscribers are served. */
export class Room {
  readonly log: TopicLog
  readonly members = new Members((key) => {
    for (const subscriber of this.#subscribers) subscriber.changed(key)
    this.serve()
  })
  readonly #subscribers = new Set<Subscriber>()
  readonly #later: Later
  /** `again`: something came during a round. */
  #round: 'none' | 'running' | 'again' = 'none'
  /** No subscriber needs what lies before this index. */
  #needed = 0
  #usedAt = now()
  #subscribedAt = -Infinity

  constructor(
    readonly name: string,
    log: TopicLog,
    readonly history: TopicHistory,
    later: Later,
  ) {
    this.log = log
    this.#later = later
  }

  get size(): number {
    return this.#subscribers.size
  }

  /** Whether it has a subscriber, or keeps history for one that may come back. */
  get wanted(): boolean {
    return this.size > 0 || now() - this.#subscribedAt < this.history.maxAge
  }

  get expired(): boolean {
    return !this.wanted && now() - this.#usedAt > this.history.maxAge
  }

  /** Keeps it from expiring. */
  touch(subscribing = false): void {
    this.#usedAt = now()
    if (subscribing) this.#subscribedAt = this.#usedAt
  }

  /** `later` is the publisher's, so that the work of a message counts against whoever sent it. */
  append(entry: LogEntry, later?: Later): void {
    this.log.append(entry)
    this.trim()
    this.serve(later)
  }

  join(feed: Feed, position: Position | undefined): Subscriber {
    this.trim()
    const subscriber = new Subscriber(feed, this.log, this.members, position)
    this.#subscribers.add(subscriber)
    this.#needed = Math.min(this.#needed, subscriber.cursor)
    return subscriber
  }

  leave(subscriber: Subscriber): void {
    subscriber.stop()
    this.#subscribers.delete(subscriber)
    this.touch(true)
  }

  forget(source: string): void {
    if (this.log.forget(source)) this.#sourcesChanged()
  }

  /**
   * Adds a placeholder source with one message. Current subscribers count as having received it; any that resumes
   * without it gets a gap.
   */
  vouch(source: string): void {
    this.log.meet(source, 1)
    this.#sourcesChanged()
  }

  trim(): void {
    const { log } = this
    const { messages, maxAge } = this.history
    const oldest = now() - maxAge
    const needed = this.size ? this.#needed : Infinity
    log.trim(({ at }) => (log.end - log.first > messages || at < oldest) && (log.first < needed || log.bytes > MAX_LAG))
  }

  /** Finds out what its subscribers still need, and lets go of the rest. */
  tidy(): void {
    this.#needed = this.log.end
    for (const { cursor } of this.#subscribers) this.#needed = Math.min(this.#needed, cursor)
    this.trim()
  }

  /** Serves every subscriber now. */
  flush(): void {
    const shared = new Map()
    for (const subscriber of this.#subscribers) subscriber.flush(shared)
  }

  serve(later = this.#later): void {
    const idle = this.#round === 'none'
    if (!this.size && idle) return
    this.#round = 'again'
    if (idle) later(() => this.#begin(later))
  }

  #sourcesChanged(): void {
    for (const subscriber of this.#subscribers) subscriber.replace()
    this.serve()
  }

  #begin(later: Later): void {
    const [left, shared] = [this.#subscribers.values(), new Map()]
    const step = (): void => {
      let done = false
      for (let count = 0; count < AT_A_TIME && !done; count++) {
        const next = left.next()
        next.value?.flush(shared)
        done = !!next.done
      }
      if (done) this.#finish(later)
      else later(step)
    }
    this.#round = 'running'
    step()
  }

  #finish(later: Later): void {
    const again = this.#round === 'again'
    this.#round = 'none'
    this.tidy()
    if (again) this.serve(later)
  }
}
