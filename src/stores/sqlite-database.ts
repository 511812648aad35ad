import { createRequire } from 'node:module'
import { pathToFileURL } from 'node:url'
import type Libsql from 'libsql'
import { attempt } from '../wire/error.js'

type Parameter = string | number | Uint8Array

/** libsql is an optional peer dependency. */
export function loadLibsql(): typeof Libsql {
  try {
    return createRequire(import.meta.url ?? __filename)('libsql')
  } catch (cause) {
    throw new Error('The SQLite store needs the package libsql, which could not be loaded: npm install libsql', {
      cause,
    })
  }
}

/** SQLite's name for an error, such as `SQLITE_FULL`, or that of the system. */
export const codeOf = (thrown: unknown): string => String(Object(thrown).code ?? '')

/**
 * A connection to one file, whose schema is named `store`.
 *
 * The file is attached to a database in memory. libsql cannot finalize a statement, so after its `close()` the main
 * database stays open and locked until the garbage collector has found them all. `DETACH` closes a file at once.
 */
export class Database {
  readonly #connection: Libsql.Database
  readonly #statements = new Map<string, Libsql.Statement>()

  /** A connection that may write keeps each lock that it takes until it is closed. */
  constructor(path: string, mode: 'ro' | 'rw') {
    this.#connection = new (loadLibsql())(':memory:')
    try {
      this.exec(`PRAGMA temp_store = MEMORY; PRAGMA locking_mode = ${mode === 'rw' ? 'EXCLUSIVE' : 'NORMAL'}`)
      this.run('ATTACH ? AS store', `${pathToFileURL(path)}?mode=${mode}`)
    } catch (error) {
      this.#connection.close()
      throw error
    }
  }

  exec(sql: string): void {
    this.#connection.exec(sql)
  }

  /** Gives the number of rows that it has changed. */
  run(sql: string, ...parameters: Parameter[]): number {
    return this.#prepared(sql).run(parameters).changes
  }

  rows<Row extends unknown[]>(sql: string, ...parameters: Parameter[]): Row[] {
    return this.#prepared(sql).all(parameters) as Row[]
  }

  row<Row extends unknown[]>(sql: string, ...parameters: Parameter[]): Row | undefined {
    return this.rows<Row>(sql, ...parameters)[0]
  }

  /**
   * Parses the one value that a query gives. Many rows cross from the addon far faster as one JSON text. All text in the
   * file is to be read this way, as bytes: libsql aborts the process on text that is not UTF-8.
   */
  json<Value>(sql: string, ...parameters: Parameter[]): Value {
    const [bytes] = this.row(`SELECT CAST((${sql}) AS BLOB)`, ...parameters) as [ArrayBuffer]
    return JSON.parse(Buffer.from(bytes).toString())
  }

  pragma(name: string): number {
    return Number(this.row(`PRAGMA store.${name}`)?.[0])
  }

  transaction<Result>(task: () => Result): Result {
    this.exec('BEGIN IMMEDIATE')
    try {
      const result = task()
      this.exec('COMMIT')
      return result
    } catch (error) {
      // After some errors SQLite has rolled back already.
      attempt(() => this.exec('ROLLBACK'))
      throw error
    }
  }

  close(): void {
    this.#statements.clear()
    try {
      this.exec('DETACH store')
    } finally {
      this.#connection.close()
    }
  }

  #prepared(sql: string): Libsql.Statement {
    let statement = this.#statements.get(sql)
    if (!statement) {
      statement = this.#connection.prepare(sql)
      if (statement.reader) statement.raw()
      this.#statements.set(sql, statement)
    }
    return statement
  }
}
