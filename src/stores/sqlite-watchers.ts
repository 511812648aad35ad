import { inSlices } from '../util/time.js'
import type { StoredEntry, TopicWatcher } from './store.js'

/** The fewest milliseconds between two rounds of `check()`, each of which costs a read for every watched topic. */
const CHECK_EVERY = 60_000

interface Watched {
  readonly watchers: Set<TopicWatcher>
  /** The topic's `removed`, for as long as it has no row. */
  floor: number
}

/** The watchers of each topic. It spares their topics the empty gaps that come of forgetting other ones. */
export class Watchers {
  readonly #byTopic = new Map<string, Watched>()
  #forgotten: number
  #checked = { forgotten: 0, at: 0 }

  constructor(forgotten: number) {
    this.#forgotten = this.#checked.forgotten = forgotten
  }

  add(topic: string, watcher: TopicWatcher): () => void {
    const watched = this.#byTopic.get(topic) ?? { watchers: new Set(), floor: this.#forgotten }
    this.#byTopic.set(topic, watched)
    watched.watchers.add(watcher)
    return () => {
      if (watched.watchers.delete(watcher) && !watched.watchers.size) this.#byTopic.delete(topic)
    }
  }

  /** The highest sequence that a topic with no row may have had. */
  floorOf(topic: string): number {
    return this.#byTopic.get(topic)?.floor ?? this.#forgotten
  }

  forgot(topic: string, last: number): void {
    this.#forgotten = Math.max(this.#forgotten, last)
    const watched = this.#byTopic.get(topic)
    if (watched) watched.floor = last
  }

  /** `entry` is called only if the topic is watched. */
  tell(topic: string, entry: () => StoredEntry, previous: number): void {
    for (const watcher of this.#byTopic.get(topic)?.watchers ?? []) watcher.entry(entry(), previous)
  }

  /** Has the listener move its subscribers past the floor, so that they can resume later with no gap. */
  checkIfForgotten(time: number): void {
    if (this.#checked.forgotten === this.#forgotten || Math.abs(time - this.#checked.at) < CHECK_EVERY) return
    this.#checked = { forgotten: this.#forgotten, at: time }
    inSlices([...this.#byTopic.values()], ({ watchers }) => {
      for (const watcher of watchers) watcher.check()
    })
  }
}
