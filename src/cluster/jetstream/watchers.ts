import type { TopicWatcher } from '../../stores/store.js'
import { after, type Timer } from '../../util/time.js'

/** Topics that are checked in one step, and the milliseconds between steps: as a rule, and when something has been lost. */
const [STEP, SLOW, FAST] = [100, 100, 20]

/** The pause between two rounds: so many milliseconds for each topic, within these bounds. */
const [PAUSE_EACH, MIN_PAUSE, MAX_PAUSE] = [30, 2000, 30_000]

/**
 * The watchers of topics, by subject. NATS may lose what JetStream republishes. A topic's next message shows that, but
 * nothing follows its last, so each topic is checked in turn.
 */
export class Watchers {
  readonly #bySubject = new Map<string, TopicWatcher>()
  readonly #connected: () => boolean
  #round: Iterator<TopicWatcher> | undefined
  #hurried = false
  #timer: Timer | undefined

  constructor(connected: () => boolean) {
    this.#connected = connected
  }

  get(subject: string): TopicWatcher | undefined {
    return this.#bySubject.get(subject)
  }

  /** Returns the undo. */
  add(subject: string, watcher: TopicWatcher): () => void {
    this.#bySubject.set(subject, watcher)
    this.#timer ??= after(MIN_PAUSE, () => this.#step(), true)
    return () => void this.#bySubject.delete(subject)
  }

  /** Begins a fast round now. */
  checkAll(): void {
    clearTimeout(this.#timer)
    this.#round = undefined
    this.#hurried = true
    this.#step()
  }

  close(): void {
    clearTimeout(this.#timer)
    this.#bySubject.clear()
  }

  #step(): void {
    const { size } = this.#bySubject
    this.#round ??= this.#connected() ? this.#bySubject.values() : undefined
    for (let count = 0; count < STEP && this.#round; count++) {
      const next = this.#round.next()
      if (next.done || !this.#connected()) [this.#round, this.#hurried] = [undefined, false]
      else next.value.check()
    }
    const wait = this.#round
      ? this.#hurried
        ? FAST
        : SLOW
      : Math.min(Math.max(size * PAUSE_EACH, MIN_PAUSE), MAX_PAUSE)
    this.#timer = size ? after(wait, () => this.#step(), true) : undefined
  }
}
