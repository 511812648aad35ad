import { fromEnvelope, toEnvelope } from './envelope.js'
import type { Database } from './sqlite-database.js'
import { keyOf, weightOf } from './sqlite-schema.js'
import type { NewEntry, StoredEntry, TopicHistory, TopicRange } from './store.js'
import { DUPLICATE_WINDOW } from './store.js'

/** An entry that is to be written, with the keys of its topic and its id. */
export interface Append {
  readonly name: string
  readonly topic: string
  readonly id: string | undefined
  readonly entry: NewEntry
}

/** Where an entry was written, and the sequence of the one before it in its topic. */
export interface Placed {
  readonly sequence: number
  readonly previous: number
}

/** A row of `topics`. */
export type TopicRow = [topic: string, last: number, removed: number, kept: number]

/** What must be known of an entry to delete it. */
export type Victim = [sequence: number, topic: string, owner: string, envelopeBytes: number]

const add = (sums: Map<string, number>, key: string, amount: number): unknown =>
  sums.set(key, (sums.get(key) ?? 0) + amount)

/**
 * Writes, reads and deletes entries, and keeps the other tables in step. Topics are given by their keys.
 *
 * All of its state is in the file, so a rollback leaves nothing to undo. A call into the addon costs more than a row does,
 * so each statement takes all its rows at once, as JSON.
 */
export class SqliteLog {
  readonly #database: Database
  readonly #floorOf: (topic: string) => number

  /** `floorOf` gives `removed` for a topic that has no row. */
  constructor(database: Database, floorOf: (topic: string) => number) {
    this.#database = database
    this.#floorOf = floorOf
  }

  /** The sequences under which any of these ids were stored within the duplicate window. */
  sequencesOf(ids: string[], time: number): Map<string, number> {
    return new Map(
      this.#database.json<[string, number][]>(
        `SELECT json_group_array(json_array(ids.id, sequence))
         FROM json_each(?) AS given CROSS JOIN ids ON ids.id = given.value WHERE at >= ?`,
        JSON.stringify(ids),
        time - DUPLICATE_WINDOW,
      ),
    )
  }

  /** Gives them the sequences that follow `head`. */
  insert(appends: readonly Append[], head: number, at: number): { placed: Placed[]; topics: TopicRow[] } {
    const topics = this.#topicRows(appends.map(({ topic }) => topic))
    const refilled = [...topics.values()].filter(([, , , kept]) => !kept).length
    const owners = new Map<string, number>()
    const [entries, envelopes]: [unknown[], Uint8Array[]] = [[], []]
    let offset = 1
    const placed = appends.map(({ name, topic, entry }, index) => {
      const [sequence, owner, envelope] = [head + index + 1, keyOf(entry.owner), toEnvelope(name, entry, at)]
      const [, previous, removed, kept] = topics.get(topic) ?? this.#emptyRow(topic)
      topics.set(topic, [topic, sequence, removed, kept + 1])
      add(owners, owner, weightOf(envelope.length))
      entries.push([topic, owner, entry.value.length, offset, envelope.length])
      envelopes.push(envelope)
      offset += envelope.length
      return { sequence, previous }
    })
    this.#database.run(
      `INSERT INTO entries SELECT ?1 + key + 1, value->>0, value->>1, ?2, value->>2, substr(?3, value->>3, value->>4)
       FROM json_each(?4)`,
      head,
      at,
      Buffer.concat(envelopes),
      JSON.stringify(entries),
    )
    this.#database.run(
      'INSERT OR REPLACE INTO ids SELECT ? + key + 1, ?, value FROM json_each(?) WHERE value NOT NULL',
      head,
      at,
      JSON.stringify(appends.map(({ id }) => id ?? null)),
    )
    this.#database.run('UPDATE meta SET head = ?, empty_topics = empty_topics - ?', head + appends.length, refilled)
    this.#save(topics, owners)
    return { placed, topics: [...topics.values()] }
  }

  /** They must be the oldest of their topics, and in order. */
  delete(victims: readonly Victim[]): void {
    if (!victims.length) return
    const topics = this.#topicRows(victims.map(([, topic]) => topic))
    const owners = new Map<string, number>()
    for (const [sequence, topic, owner, envelopeBytes] of victims) {
      const [, last, , kept] = topics.get(topic) as TopicRow
      topics.set(topic, [topic, last, sequence, kept - 1])
      add(owners, owner, -weightOf(envelopeBytes))
    }
    const emptied = [...topics.values()].filter(([, , , kept]) => !kept).length
    this.#database.run(
      'DELETE FROM entries WHERE sequence IN (SELECT value FROM json_each(?))',
      JSON.stringify(victims.map(([sequence]) => sequence)),
    )
    if (emptied) this.#database.run('UPDATE meta SET empty_topics = empty_topics + ?', emptied)
    this.#save(topics, owners)
    this.#database.run('DELETE FROM owners WHERE bytes <= 0')
  }

  /** The sequence of a topic's last entry that is gone, or that is past `history` and only waits to be deleted. */
  removed(topic: string, { messages, maxAge }: TopicHistory, time: number): number {
    const [, last, removed, kept] = this.#topicRows([topic]).get(topic) ?? this.#emptyRow(topic)
    if (kept <= 0 || messages === 0) return last
    const [first] =
      this.#database.row<[number]>(
        `SELECT sequence FROM (SELECT sequence, at FROM entries WHERE topic = ? ORDER BY sequence LIMIT -1 OFFSET ?)
         WHERE at > ? LIMIT 1`,
        topic,
        Math.max(kept - messages, 0),
        time - maxAge,
      ) ?? []
    if (first === undefined) return last
    const sql = 'SELECT max(sequence) FROM entries WHERE topic = ? AND sequence < ?'
    return this.#database.row<[number | null]>(sql, topic, first)?.[0] ?? removed
  }

  read(topic: string, { after, before, limit, bytes, newest }: TopicRange): StoredEntry[] {
    const sizes = this.#database.json<[number, number][]>(
      `SELECT json_group_array(json_array(sequence, size)) FROM (
         SELECT sequence, size FROM entries WHERE topic = ? AND sequence > ? AND sequence < ?
         ORDER BY sequence ${newest ? 'DESC' : 'ASC'} LIMIT ?)`,
      topic,
      after,
      Math.min(before, Number.MAX_SAFE_INTEGER),
      Math.min(Math.floor(limit), Number.MAX_SAFE_INTEGER),
    )
    const chosen: number[] = []
    let total = 0
    for (const [sequence, size] of sizes) {
      if (total >= bytes) break
      chosen.push(sequence)
      total += size
    }
    if (!chosen.length) return []
    return this.#database
      .rows<[number, ArrayBuffer]>(
        'SELECT sequence, envelope FROM entries WHERE sequence IN (SELECT value FROM json_each(?)) ORDER BY sequence',
        JSON.stringify(chosen),
      )
      .map(([sequence, envelope]) => fromEnvelope(sequence, Buffer.from(envelope)))
  }

  #emptyRow(topic: string): TopicRow {
    const floor = this.#floorOf(topic)
    return [topic, floor, floor, 0]
  }

  #topicRows(topics: string[]): Map<string, TopicRow> {
    const rows = this.#database.json<TopicRow[]>(
      `SELECT json_group_array(json_array(topic, last, removed, kept))
       FROM json_each(?) AS given CROSS JOIN topics ON topic = given.value`,
      JSON.stringify([...new Set(topics)]),
    )
    return new Map(rows.map((row) => [row[0], row]))
  }

  #save(topics: Map<string, TopicRow>, bytesByOwner: Map<string, number>): void {
    // Without a WHERE, the parser takes ON for part of a join.
    this.#database.run(
      `INSERT INTO topics SELECT value->>0, value->>1, value->>2, value->>3 FROM json_each(?) WHERE true
       ON CONFLICT DO UPDATE SET last = excluded.last, removed = excluded.removed, kept = excluded.kept`,
      JSON.stringify([...topics.values()]),
    )
    this.#database.run(
      `INSERT INTO owners SELECT value->>0, value->>1 FROM json_each(?) WHERE true
       ON CONFLICT DO UPDATE SET bytes = bytes + excluded.bytes`,
      JSON.stringify([...bytesByOwner]),
    )
  }
}
