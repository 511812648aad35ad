import type { Log } from '../report/logger.js'
import { createLog } from '../report/logger.js'
import { INFO_FIELDS } from '../wire/description.js'
import type { CommonOptions } from './options.js'

const COMMON = `${INFO_FIELDS.join(' ')} methods api hostMethods concurrency rate timeout resumeWithin heartbeat limits exposeStacks types onError tls transports logger logLevel auth`

/** The last four are kite.js's. */
export const KITE_OPTIONS =
  'url transport connection demand headers agent unref autoConnect autoReconnect register idleTimeout upgrade seal prefix backoff transportClass transportOptions'.split(
    ' ',
  )

/** The edits that turn one word into the other. */
function distance(a: string, b: string): number {
  let row = Array.from({ length: b.length + 1 }, (_, at) => at)
  for (const letter of a.toLowerCase()) {
    const above = row
    row = [(above[0] as number) + 1]
    for (const [at, other] of [...b.toLowerCase()].entries()) {
      const [left, up, diagonal] = [row[at], above[at + 1], above[at]] as [number, number, number]
      row.push(Math.min(left + 1, up + 1, diagonal + Number(letter !== other)))
    }
  }
  return row.at(-1) as number
}

/** Programs written for kite.js pass extras, so this only warns. A likely slip is shown on the default level too. */
export function warnOfUnknown(
  options: Pick<CommonOptions<never>, 'logger' | 'logLevel'>,
  own: string[],
  log: Log,
): void {
  const known = [...COMMON.split(' '), ...own]
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || known.includes(name)) continue
    const nearest = known.reduce((best, each) => (distance(name, each) < distance(name, best) ? each : best))
    const slip = distance(name, nearest) <= Math.min(2, name.length / 3)
    const warn = slip ? createLog(options.logger, options.logLevel ?? 'warning') : log
    warn('warning', `The option "${name}" is unknown, and ignored. The nearest is "${nearest}"`)
  }
}
