import type { Invocation } from '../calls/invocation.js'
import { isThenable } from '../link/time.js'
import type { Log } from '../report/logger.js'
import { KiteError } from '../wire/error.js'

/** What the failure of a call is logged as. */
export const failureOf = ({ method }: Invocation): string =>
  method ? `The method "${method.slice(0, 256)}" failed` : 'A passed function or stream failed'

/** Gives `send` what the hook makes of a failure. A hook that fails hides it, as that may have been its purpose. */
export function applyHook(hook: () => unknown, thrown: unknown, log: Log, send: (told: unknown) => void): void {
  const replace = (told: unknown): void => send(told ?? thrown)
  const failed = (error: unknown): void => {
    log('error', 'onError failed', error, true)
    replace(new KiteError('Internal error'))
  }
  try {
    const told = hook()
    if (isThenable(told)) told.then(replace, failed)
    else replace(told)
  } catch (error) {
    failed(error)
  }
}
