import type { IncomingMessage } from 'node:http'
import { refusal } from '../wire/error.js'

/** A key that comes more than once gives a list. */
export function queryOf({ url = '' }: IncomingMessage): Record<string, unknown> {
  const query = new URLSearchParams(/\?(.*)/s.exec(url)?.[1])
  return Object.fromEntries(
    [...query].map(([key, value]) => [key, query.getAll(key).length > 1 ? query.getAll(key) : value]),
  )
}

export function textIn(query: Record<string, unknown>, key: string): string | undefined {
  const given = query[key]
  if (given === undefined || typeof given === 'string') return given
  throw refusal('argumentError', `The query has "${key}" more than once`)
}

export function wholeNumberIn(query: Record<string, unknown>, key: string): number | undefined {
  const given = textIn(query, key)
  if (given === undefined) return undefined
  if (/^\d{1,15}$/.test(given)) return Number(given)
  throw refusal('argumentError', `"${key}" in the query must be a whole number`)
}
