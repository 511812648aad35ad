import type { Database } from './sqlite-database.js'
import type { SqliteLog, TopicRow, Victim } from './sqlite-log.js'
import { PAGE_BYTES, weightOf } from './sqlite-schema.js'
import { DUPLICATE_WINDOW, type TopicHistory } from './store.js'

const MAX_EMPTY_TOPICS = 100_000
const MIB = 1024 * 1024

/** How `maxBytes` is divided. */
export function budgetOf(maxBytes: number) {
  const walBytes = Math.min(maxBytes / 16, 16 * MIB)
  return {
    /** The size at which the write-ahead log is moved into the file. */
    walBytes: Math.floor(walBytes),
    /** What the pages in use may take. The rest is for the log, and for a transaction on top of each of the two. */
    dataBytes: maxBytes - 4 * walBytes,
    /** No entry joins a group, or a step of deletion, that has reached this size. */
    stepBytes: walBytes / 4,
    /** The most entries in either. Each may change a page of its own in several indexes, all of which go into the log. */
    stepRows: Math.floor(walBytes / (4 * PAGE_BYTES)),
    ids: Math.floor(maxBytes / 512),
    emptyTopics: Math.min(Math.floor(maxBytes / 4096), MAX_EMPTY_TOPICS),
  }
}

export type Budget = ReturnType<typeof budgetOf>

/** Decides what is deleted. Each method is to be called in a transaction, and does a bounded amount of work. */
export class Retention {
  readonly #database: Database
  readonly #log: SqliteLog
  readonly #budget: Budget
  readonly #forgot: (topic: string, last: number) => void

  /** `forgot` is told of each empty topic whose row is deleted. */
  constructor(database: Database, log: SqliteLog, budget: Budget, forgot: (topic: string, last: number) => void) {
    this.#database = database
    this.#log = log
    this.#budget = budget
    this.#forgot = forgot
  }

  get usedBytes(): number {
    return (this.#database.pragma('page_count') - this.#database.pragma('freelist_count')) * PAGE_BYTES
  }

  /** Makes up for a group of `count` entries, so that deletion keeps pace with any rate of publishing. */
  afterInsert(topics: TopicRow[], count: number, usedBefore: number, { messages }: TopicHistory, time: number): void {
    this.#trim(topics, messages, count + Math.ceil(this.#budget.stepRows / topics.length))
    this.#dropIds(time, count)
    this.#forgetTopics()
    const allowed = Math.max(this.#budget.dataBytes, usedBefore)
    while (this.#evict(allowed)) this.#forgetTopics()
  }

  /** One step of the work that no publish does. Gives whether there may be more. */
  sweep({ maxAge }: TopicHistory, time: number): boolean {
    const work = [
      this.#expire(time - maxAge),
      this.#dropIds(time, this.#budget.stepRows),
      this.#evict(this.#budget.dataBytes),
      this.#forgetTopics(),
      this.#shrinkFile(),
    ]
    return work.includes(true)
  }

  /** One step of deleting a topic's entries up to a sequence. Gives whether there may be more. */
  clear(topic: string, through: number): boolean {
    return this.#deleteThrough([[through, topic]], this.#budget.stepBytes)
  }

  /** A topic that is far over `messages`, because that was lowered, loses at most `most` entries at a time. */
  #trim(topics: TopicRow[], messages: number, most: number): void {
    // A LIMIT cannot vary by row, so topics share a query if they are over by the same number.
    const bySurplus = new Map<number, string[]>()
    for (const [topic, , , kept] of topics) {
      const surplus = Math.min(kept - messages, most)
      if (surplus > 0)
        bySurplus
          .set(surplus, bySurplus.get(surplus) ?? [])
          .get(surplus)
          ?.push(topic)
    }
    const clauses = `json_each(?) AS given CROSS JOIN entries
      ON sequence IN (SELECT sequence FROM entries WHERE topic = given.value ORDER BY sequence LIMIT ?)`
    this.#log.delete(
      [...bySurplus].flatMap(([surplus, names]) => this.#victims(clauses, JSON.stringify(names), surplus)),
    )
  }

  #victims(clauses: string, ...parameters: (string | number)[]): Victim[] {
    return this.#database.json(
      `SELECT json_group_array(json_array(sequence, topic, owner, bytes))
       FROM (SELECT sequence, topic, owner, length(envelope) AS bytes FROM ${clauses})`,
      ...parameters,
    )
  }

  /** A log has no holes, so an entry takes the earlier ones of its topic with it. It stops at about `bytes`. */
  #deleteThrough(targets: [sequence: number, topic: string, ...unknown[]][], bytes: number): boolean {
    if (!targets.length) return false
    const through = new Map(targets.map(([sequence, topic]) => [topic, sequence]))
    // The index gives each topic's entries oldest first.
    const found = this.#victims(
      `json_each(?) AS given CROSS JOIN entries INDEXED BY entries_by_topic
       ON topic = given.value->>0 AND sequence <= given.value->>1 LIMIT ?`,
      JSON.stringify([...through]),
      this.#budget.stepRows,
    )
    const victims = upTo(bytes, found)
    this.#log.delete(victims)
    return victims.length > 0
  }

  #expire(cutoff: number): boolean {
    const expired = this.#victims(
      'entries WHERE sequence IN (SELECT sequence FROM entries ORDER BY sequence LIMIT ?) AND at <= ? ORDER BY sequence',
      this.#budget.stepRows,
      cutoff,
    )
    return this.#deleteThrough(expired, this.#budget.stepBytes)
  }

  /** If more than `allowed` is in use, deletes some of the oldest entries of the owner who has most. */
  #evict(allowed: number): boolean {
    const excess = this.usedBytes - allowed
    if (excess <= 0) return false
    const bytes = Math.min(Math.max(excess, 4 * PAGE_BYTES), this.#budget.stepBytes)
    const oldest = this.#victims(
      'entries WHERE owner = (SELECT owner FROM owners ORDER BY bytes DESC LIMIT 1) ORDER BY sequence LIMIT ?',
      Math.min(Math.ceil(bytes / weightOf(0)), this.#budget.stepRows),
    )
    return this.#deleteThrough(upTo(bytes, oldest), bytes)
  }

  #dropIds(time: number, limit: number): boolean {
    const dropped = this.#database.run(
      `DELETE FROM ids WHERE sequence IN (
         SELECT sequence FROM (SELECT sequence, at FROM ids ORDER BY sequence LIMIT ?)
         WHERE at < ? OR sequence <= (SELECT head FROM meta) - ?)`,
      limit,
      time - DUPLICATE_WINDOW,
      this.#budget.ids,
    )
    return dropped > 0
  }

  /** Those that have been quiet for longest go first, which keeps the floor for the forgotten ones low. */
  #forgetTopics(): boolean {
    const surplus = Number(this.#database.row('SELECT empty_topics FROM meta')?.[0]) - this.#budget.emptyTopics
    if (surplus <= 0) return false
    const topics = this.#database.json<[string, number][]>(
      `SELECT json_group_array(json_array(topic, last))
       FROM (SELECT topic, last FROM topics WHERE kept = 0 ORDER BY last LIMIT ?)`,
      Math.min(surplus, this.#budget.stepRows),
    )
    this.#database.run('DELETE FROM topics WHERE topic IN (SELECT value->>0 FROM json_each(?))', JSON.stringify(topics))
    this.#database.run(
      'UPDATE meta SET forgotten = max(forgotten, ?), empty_topics = empty_topics - ?',
      topics.at(-1)?.[1] ?? 0,
      topics.length,
    )
    for (const [topic, last] of topics) this.#forgot(topic, last)
    return topics.length > 0
  }

  /** Gives free pages back to the file system, except for a few that the next entries will need. */
  #shrinkFile(): boolean {
    const pages = Math.ceil(this.#budget.stepBytes / PAGE_BYTES)
    const free = this.#database.pragma('freelist_count')
    if (free <= pages) return false
    this.#database.rows(`PRAGMA store.incremental_vacuum(${Math.min(pages, 256)})`)
    return this.#database.pragma('freelist_count') < free
  }
}

/** The first of these, until they have reached a weight. */
function upTo(bytes: number, victims: Victim[]): Victim[] {
  let [count, total] = [0, 0]
  while (count < victims.length && total < bytes) total += weightOf((victims[count++] as Victim)[3])
  return victims.slice(0, count)
}
