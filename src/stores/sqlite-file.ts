import { closeSync, mkdirSync, openSync, realpathSync, rmSync, statSync } from 'node:fs'
import { dirname } from 'node:path'
import { randomHex } from '../util/bytes.js'
import { messageOf } from '../wire/error.js'
import { codeOf, Database, loadLibsql } from './sqlite-database.js'
import { APPLICATION_ID, missingFrom, PAGE_BYTES, SCHEMA, VERSION } from './sqlite-schema.js'

const NOT_A_STORE = 'it is not a kitemesh store'
const damaged = (detail: string): string =>
  `it is damaged (${detail}). Restore a backup, or move it away to start afresh`

/** Opens and locks a store's file, which is made if it is missing or empty. A file that is refused is not written to. */
export function openFile(path: string): Database {
  loadLibsql()
  try {
    create(path)
    return open(realpathSync(path))
  } catch (cause) {
    throw new Error(`Cannot keep topics in ${path}: ${reasonOf(cause)}`, { cause })
  }
}

function reasonOf(thrown: unknown): string {
  const code = codeOf(thrown)
  if (code.startsWith('SQLITE_BUSY')) return 'it is in use by another process, or by another store in this one'
  if (code.startsWith('SQLITE_CORRUPT')) return damaged(messageOf(thrown))
  if (code === 'SQLITE_NOTADB') return `${NOT_A_STORE}, or its header is damaged`
  if (code === 'SQLITE_CANTOPEN' || code.startsWith('SQLITE_READONLY'))
    return 'this user may not write to it or to its folder, or another program left a transaction unfinished in it'
  if (code === 'SQLITE_FULL' || code === 'SQLITE_IOERR_SHMSIZE') return 'the disk is full'
  return messageOf(thrown)
}

/** A file that exists is never opened with `node:fs`: closing it would drop the POSIX locks that this process has on it. */
function create(path: string): void {
  mkdirSync(dirname(path), { recursive: true })
  try {
    closeSync(openSync(path, 'wx', 0o600))
  } catch (error) {
    if (codeOf(error) !== 'EEXIST') throw error
  }
}

const sizeOf = (path: string): number => statSync(path, { throwIfNoEntry: false })?.size ?? 0

function open(path: string): Database {
  if (!statSync(path).isFile()) throw new Error('it is not a file')
  const unfinished = sizeOf(`${path}-wal`) + sizeOf(`${path}-journal`) > 0
  // SQLite takes a file of one byte for an empty one, and deletes the log of an empty one.
  if (sizeOf(path) === 1) throw new Error(NOT_A_STORE)
  if (unfinished && !sizeOf(path)) throw new Error(damaged('it is empty, but has a log beside it'))
  // A connection that may write would move the log into the file, even if it only read and closed.
  if (unfinished) {
    const reader = new Database(path, 'ro')
    try {
      if (!isBlank(reader)) checkContents(reader)
    } finally {
      reader.close()
    }
  }
  const database = new Database(path, 'rw')
  try {
    if (isBlank(database)) initialise(database)
    else if (!unfinished) {
      if (sizeOf(path) % PAGE_BYTES) throw new Error(damaged('it ends in the middle of a page'))
      checkContents(database)
    }
    database.exec('PRAGMA store.journal_mode = WAL; PRAGMA store.synchronous = FULL')
    // It changes nothing, but takes the lock, and fails on a file that SQLite could only open for reading.
    database.exec('UPDATE meta SET head = head WHERE false')
    // The reader's index of the log. A connection with an exclusive lock has its own in memory.
    rmSync(`${path}-shm`, { force: true })
    return database
  } catch (error) {
    database.close()
    throw error
  }
}

/** Throws unless the file is blank, or a store of this version. */
function isBlank(database: Database): boolean {
  const [application, version] = [database.pragma('application_id'), database.pragma('user_version')]
  if (!application && !version && !database.row('SELECT 1 FROM store.sqlite_schema LIMIT 1')) return true
  if (application !== APPLICATION_ID) throw new Error(`${NOT_A_STORE}, but another SQLite database`)
  if (version > VERSION)
    throw new Error(`a newer kitemesh wrote it, in version ${version} of the format. This one reads version ${VERSION}`)
  if (version < 1) throw new Error(damaged('it has no version'))
  return false
}

function checkContents(database: Database): void {
  const missing = missingFrom(database.json('SELECT json_group_array(sql) FROM store.sqlite_schema WHERE sql NOT NULL'))
  if (missing) throw new Error(damaged(`the table or index ${missing} is missing or changed`))
  const verdict = String(database.row('PRAGMA store.quick_check(1)')?.[0])
  if (verdict !== 'ok') throw new Error(damaged(verdict.split('\n').at(-1) as string))
  if (database.rows('SELECT 1 FROM meta LIMIT 2').length !== 1) throw new Error(damaged('the table meta needs one row'))
}

/** The pragmas write one page and no journal, so a crash at any point leaves a file that is blank or complete. */
function initialise(database: Database): void {
  database.exec(`
    PRAGMA store.page_size = ${PAGE_BYTES};
    PRAGMA store.journal_mode = MEMORY;
    PRAGMA store.auto_vacuum = INCREMENTAL;
    PRAGMA store.journal_mode = WAL;
    PRAGMA store.synchronous = FULL`)
  database.transaction(() => {
    database.exec(SCHEMA)
    database.run('INSERT INTO meta VALUES (?, ?, 0, 0, 0)', randomHex(8), randomHex(8))
  })
}
