// The format of the file. What was written in it must stay readable: a change takes a new VERSION and a migration.

import { createHash } from 'node:crypto'

/** "kmsh" in ASCII. */
export const APPLICATION_ID = 0x6b6d7368
export const VERSION = 1
export const PAGE_BYTES = 4096

export const SCHEMA = `
CREATE TABLE store.meta (
  id TEXT NOT NULL,
  epoch TEXT NOT NULL,
  head INTEGER NOT NULL,        -- The highest sequence that was ever given
  forgotten INTEGER NOT NULL,   -- No topic whose row was deleted had a higher sequence
  empty_topics INTEGER NOT NULL
);
CREATE TABLE store.entries (
  sequence INTEGER PRIMARY KEY,
  topic TEXT NOT NULL,
  owner TEXT NOT NULL,
  at INTEGER NOT NULL,          -- Milliseconds since 1970
  size INTEGER NOT NULL,        -- Of the value in the envelope
  envelope BLOB NOT NULL        -- MessagePack
);
CREATE INDEX store.entries_by_topic ON entries (topic);
CREATE INDEX store.entries_by_owner ON entries (owner);
CREATE TABLE store.topics (
  topic TEXT PRIMARY KEY,
  last INTEGER NOT NULL,        -- The sequence of its newest entry, kept or not
  removed INTEGER NOT NULL,     -- The sequence of the last one that was deleted
  kept INTEGER NOT NULL
) WITHOUT ROWID;
CREATE INDEX store.empty_topics ON topics (last) WHERE kept = 0;
CREATE TABLE store.owners (owner TEXT PRIMARY KEY, bytes INTEGER NOT NULL) WITHOUT ROWID;
CREATE INDEX store.owners_by_bytes ON owners (bytes);
CREATE TABLE store.ids (sequence INTEGER PRIMARY KEY, at INTEGER NOT NULL, id TEXT NOT NULL UNIQUE);
PRAGMA store.application_id = ${APPLICATION_ID};
PRAGMA store.user_version = ${VERSION};`

const bare = (sql: string): string => sql.replace(/--.*|store\./g, '').replace(/\s+/g, '')

/** The name of the first table or index that is not among these statements, as SQLite keeps them. */
export function missingFrom(statements: string[]): string | undefined {
  const found = new Set(statements.map(bare))
  for (const [statement, name] of SCHEMA.matchAll(/CREATE \w+ store\.(\w+)[^;]*/g))
    if (!found.has(bare(statement))) return name
  return undefined
}

/** What an entry adds to its owner's `bytes`: its envelope, and about what its row, its topic's and their indexes take. */
export const weightOf = (envelopeBytes: number): number => envelopeBytes + 256

const PLAIN = /^[ -"$-~][ -~]{0,79}$/

/**
 * How a topic, an owner or an id is written in a column: as it is if it is short, printable ASCII, and else as `#` and a
 * hash. SQLite's text cannot hold a NUL or a lone surrogate, and keys of a bounded size make rows of a bounded size.
 */
export const keyOf = (text: string): string =>
  PLAIN.test(text) ? text : `#${createHash('sha256').update(text, 'utf16le').digest('base64url')}`

/** The id comes first, so that a publisher's consecutive ids share a page of the index. */
export const idKeyOf = (topic: string, id: string): string => keyOf(`${id} ${topic} ${id.length}`)
