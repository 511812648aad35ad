import { attempt, isRecord, type KiteError, refusal } from './error.js'

const TYPES = /^(disconnect|timeout|requestLimitError)$/
/** Those of Node's sockets and DNS, of its `fetch`, and of `jose`. */
const CODES =
  /^(ECONN(REFUSED|RESET|ABORTED)|ETIMEDOUT|EPIPE|E(HOST|NET)(UNREACH|DOWN)|ENOTFOUND|EAI_AGAIN|UND_ERR_(SOCKET|\w*TIMEOUT)|ERR_JWKS_TIMEOUT)$/
/** What a browser's or Node's `fetch` says, which has no code. */
const FETCH = /^(fetch failed|Failed to fetch|Load failed|NetworkError)/

/** Whether a hook failed because something that it depends on is away, so that it has refused nobody. */
export const isPassing = (thrown: unknown): boolean => attempt(() => looksPassing(thrown, 4)) === true

function looksPassing(thrown: unknown, depth: number): boolean {
  if (!isRecord(thrown) || !depth) return false
  const { name, type, code, message, cause, errors } = thrown
  if (name === 'KiteError' && type !== 'genericError') return TYPES.test(String(type))
  if (name === 'TimeoutError' || CODES.test(String(code))) return true
  if (name === 'TypeError' && FETCH.test(String(message))) return true
  return [cause, Array.isArray(errors) ? errors[0] : undefined].some((inner) => looksPassing(inner, depth - 1))
}

/** It leaves the cause out, which may name a database. */
export const tryLater = (what: string): KiteError =>
  refusal('disconnect', `${what} cannot be checked just now. Try again later`)
