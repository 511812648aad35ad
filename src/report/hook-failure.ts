import type { KiteError } from '../wire/error.js'
import { refusal } from '../wire/error.js'
import type { Log, LogFields } from './logger.js'
/**
 * Logs what a hook about rights has thrown, when that is no denial, and gives what its client is told. Its message
 * leaves the cause out, which may name a database.
 */
export function hookFailed(hook: string, thrown: unknown, log: Log, asked?: LogFields): KiteError {
  const advice = 'To refuse, return false, or throw a KiteError of type authenticationError or permissionDenied'
  log('error', `${hook} failed, so the client must try later. ${advice}`, thrown, true, { ...asked, rule: hook })
  return tryLater(thrown)
}

export const tryLater = (cause: unknown): KiteError =>
  refusal('disconnect', 'Rights cannot be checked just now. Try again later', cause)
