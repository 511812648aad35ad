// Go's kontrol keeps kites under a path of their fields, and answers only a query that is the start of such a path.

import type { Entry } from '../kontrol/entry.js'
import { Selector } from '../kontrol/selector.js'
import { INFO_FIELDS, toInfo } from '../wire/description.js'
import { attempt, isRecord } from '../wire/error.js'
import { type Query, toQuery } from '../wire/registry.js'

const EXACT_VERSION = /^\d+\.\d+\.\d+(-[\w.-]+)?$/

/** The fields up to the first that is missing, or that is a range of versions. */
function pathOf(query: Query): Query {
  const end = INFO_FIELDS.findIndex(
    (field) => !query[field] || (field === 'version' && !EXACT_VERSION.test(query.version ?? '')),
  )
  return Object.fromEntries(INFO_FIELDS.slice(0, end < 0 ? undefined : end).map((field) => [field, query[field]]))
}

/** A call of `getKites`, as Go can answer it, and what narrows that answer to what was asked. */
export interface GoLookup {
  readonly args: unknown[]
  narrow(answer: unknown): unknown
}

/** A query with no username is for the asker's own kites. Go lists no methods, so `method` narrows nothing. */
export function toGoLookup([request]: unknown[], username: string): GoLookup | undefined {
  const asked = isRecord(request) ? attempt(() => toQuery(request.query)) : undefined
  if (!asked) return undefined
  const { method: _method, ...query } = { username, ...asked }
  const selector = new Selector(query)
  const matches = (listing: { kite?: unknown }): boolean => selector.describes({ info: toInfo(listing?.kite) } as Entry)
  return {
    args: [{ ...(request as object), query: pathOf(query) }],
    narrow: (answer) =>
      isRecord(answer) && Array.isArray(answer.kites) ? { ...answer, kites: answer.kites.filter(matches) } : answer,
  }
}

/** A Go client's arguments for `getKites`. Its `> 1.0` means above 1.0.0, which here takes the comma of a constraint. */
export function fromGoLookup(args: unknown[]): unknown[] {
  const { query } = Object(args[0]) as { query?: { version?: unknown } }
  if (typeof query?.version !== 'string' || !/^\s*[<>=][^,]*$/.test(query.version)) return args
  return [{ ...(args[0] as object), query: { ...query, version: `${query.version},${query.version}` } }]
}
