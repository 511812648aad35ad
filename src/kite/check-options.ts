import type { Log } from '../report/logger.js'
import { createLog } from '../report/logger.js'
import { INFO_FIELDS, toCredentials } from '../wire/description.js'
import { isRecord } from '../wire/error.js'
import type { CommonOptions } from './options.js'

/** What an option must be, as its error says it, and the test for that. */
export type OptionKind = readonly [what: string, test: (value: unknown) => boolean]

/** The options of one class. One that has no kind is checked where it is read, or is kite.js's and may be anything. */
export type OptionKinds = Record<string, OptionKind | undefined>

export const TEXT: OptionKind = ['text', (value) => typeof value === 'string' && !!value.trim()]
export const FLAG: OptionKind = ['true or false', (value) => typeof value === 'boolean']
export const FUNCTION: OptionKind = ['a function', (value) => typeof value === 'function']
export const OBJECT: OptionKind = ['an object', isRecord]
export const AMOUNT: OptionKind = ['a number, 0 or more', (value) => typeof value === 'number' && value >= 0]
export const TEXTS: OptionKind = ['a list of texts', (value) => Array.isArray(value) && value.every(TEXT[1])]
export const CREDENTIALS: OptionKind = ['{ type, key }', (value) => !!toCredentials(value)]

export const either = (...kinds: OptionKind[]): OptionKind => [
  kinds.map(([what]) => what).join(', or '),
  (value) => kinds.some(([, test]) => test(value)),
]

/** Gives each of these names that kind. */
export const each = (names: string, kind?: OptionKind): OptionKinds =>
  Object.fromEntries(names.split(' ').map((name) => [name, kind]))

/** Refuses an option that has no effect here. Ignoring it would leave open the access that it was meant to restrict. */
export const onlyFor = (owner: string): OptionKind => [`left out here. It is an option of ${owner}`, () => false]

export const COMMON_OPTIONS: OptionKinds = {
  ...each(`${INFO_FIELDS.join(' ')} concurrency rate timeout resumeWithin heartbeat seal prefix transportClass`),
  ...each('labels methods api limits types tls transports', OBJECT),
  hostMethods: either(FLAG, TEXTS),
  exposeStacks: FLAG,
  onError: FUNCTION,
  logger: either(FUNCTION, OBJECT),
  logLevel: either(TEXT, AMOUNT),
}

export const KITE_OPTIONS: OptionKinds = {
  ...COMMON_OPTIONS,
  ...each('transport connection idleTimeout backoff transportOptions'),
  ...each('unref autoConnect register', FLAG),
  ...each('headers agent', OBJECT),
  ...each('authorize revoked origins tenant shared', onlyFor('a listener')),
  url: either(TEXT, ['a list of one or more', (value) => TEXTS[1](value) && !!(value as string[]).length]),
  auth: either(CREDENTIALS, FUNCTION, FLAG),
  demand: either(FUNCTION, OBJECT, FLAG),
  autoReconnect: either(FLAG, OBJECT),
  upgrade: ['what webrtc() makes', (value) => isRecord(value) && 'attend' in value],
}

/** Throws for a value that can never work. It does not quote the value, which may be a secret. */
export function checkKinds(options: object, kinds: OptionKinds, prefix = ''): void {
  for (const [name, value] of Object.entries(options)) {
    const kind = value !== undefined && value !== null && Object.hasOwn(kinds, name) && kinds[name]
    if (kind && !kind[1](value)) throw new TypeError(`${prefix}${name} must be ${kind[0]}`)
  }
}

/**
 * Like `checkKinds`, but an unknown option throws too. For options that kite.js never had, so that no old program passes
 * extras.
 */
export function checkOptions(options: object, kinds: OptionKinds, prefix: string): void {
  const stray = Object.keys(options).find((name) => !Object.hasOwn(kinds, name))
  if (stray) throw new TypeError(`Unknown option ${prefix}${stray}. The options are ${Object.keys(kinds).join(', ')}`)
  checkKinds(options, kinds, prefix)
}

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

/**
 * Programs written for kite.js pass extra options, so this only warns. A likely typo is logged even at the default log
 * level.
 */
export function warnOfUnknown(
  options: Pick<CommonOptions<never>, 'logger' | 'logLevel'>,
  kinds: OptionKinds,
  log: Log,
): void {
  const known = Object.keys(kinds)
  for (const [name, value] of Object.entries(options)) {
    if (value === undefined || known.includes(name)) continue
    const nearest = known.reduce((best, each) => (distance(name, each) < distance(name, best) ? each : best))
    const slip = distance(name, nearest) <= Math.min(2, name.length / 3)
    // Ignoring it would put all tenants together.
    if (slip && nearest === 'tenant' && kinds[nearest] === FUNCTION)
      throw new TypeError(`The option "${name}" is unknown. Write tenant`)
    const warn = slip ? createLog(options.logger, options.logLevel ?? 'warning') : log
    warn('warning', `The option "${name}" is unknown, and ignored. The nearest is "${nearest}"`)
  }
}
