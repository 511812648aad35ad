// What the other end learns of a failure here. The text of an error may hold a query, a path or a password.

import type { Invocation } from '../calls/invocation.js'
import type { Log } from '../report/logger.js'
import { randomHex } from '../util/bytes.js'
import { isThenable } from '../util/time.js'
import { discard } from '../wire/discard.js'
import { attempt, errorToFields, INTERNAL_ERROR, isKiteError, KiteError, messageOf, originOf } from '../wire/error.js'
import { toCustom } from '../wire/types.js'
import type { Settings } from './settings.js'

/** What the failure of a call is logged as. */
export const failureOf = ({ method }: Invocation): string =>
  method ? `The method "${method.slice(0, 256)}" failed` : 'A passed function or stream failed'

/**
 * Whether this is the failure of an outgoing call that never got through. Its message may name internal addresses, and
 * our own caller can do nothing about it, so it is not disclosed.
 */
const isOwnOutage = (thrown: unknown): thrown is KiteError =>
  isKiteError(thrown) &&
  thrown.isLocal &&
  thrown.method !== undefined &&
  !thrown.mayHaveRun &&
  ['authenticationError', 'disconnect', 'timeout'].includes(thrown.type)

/** Whether the program meant its caller to see this: a `KiteError`, one of its `types`, or what it gave to `done`. */
function isPublic(thrown: unknown, invocation: Invocation, { types }: Settings): boolean {
  const origin = originOf(thrown)
  if (isOwnOutage(origin)) return false
  return (
    isKiteError(origin) ||
    (thrown !== undefined && thrown === invocation.errorGivenToDone) ||
    !!attempt(() => toCustom(origin, types))
  )
}

/** Logs a failure, and gives what is sent in its place. The id in both leads from one to the other. */
export function conceal(thrown: unknown, what: string, log: Log): KiteError {
  const [id, origin] = [randomHex(8), originOf(thrown)]
  const quoted = origin !== thrown || thrown === undefined
  const logged = quoted ? { message: messageOf(thrown), stack: attempt(() => (origin as Error).stack) } : thrown
  log(
    'error',
    `${what} (error id ${id}). Its caller is told only "${INTERNAL_ERROR}". To tell it more, throw a KiteError of your own`,
    logged,
    true,
  )
  discard(errorToFields(thrown, true))
  // Keep the type of an outage, so that the caller can tell that a retry may help.
  const type = isOwnOutage(origin) && origin.type !== 'authenticationError' ? origin.type : undefined
  return Object.assign(new KiteError(INTERNAL_ERROR, { type }), { id })
}

/** Sends what the other end may know of a failure: what `onError` gives, if it gives anything, or else what is public. */
export function disclose(
  thrown: unknown,
  invocation: Invocation,
  settings: Settings,
  log: Log,
  onError: ((thrown: unknown) => unknown) | undefined,
  send: (told: unknown, whole: boolean, concealed: boolean) => void,
): void {
  const hide = (): void => send(conceal(thrown, failureOf(invocation), log), false, true)
  const decide = (chosen: unknown): void => {
    if (chosen !== undefined && chosen !== null) send(chosen, true, false)
    else if (settings.exposeStacks || isPublic(thrown, invocation, settings)) send(thrown, settings.exposeStacks, false)
    else hide()
  }
  // Hiding the failure may have been the hook's purpose.
  const hookFailed = (error: unknown): void => {
    log('error', 'onError failed', error, true)
    hide()
  }
  let chosen: unknown
  try {
    chosen = onError?.(originOf(thrown))
  } catch (error) {
    chosen = Promise.reject(error)
  }
  if (attempt(() => isThenable(chosen))) Promise.resolve(chosen).then(decide, hookFailed)
  else decide(chosen)
}
