import { isThenable, noop } from '../util/time.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { tenantOf } from '../wire/description.js'
import { attempt, messageOf } from '../wire/error.js'

/** The values of `LogLevel`. */
export const LEVELS = ['critical', 'error', 'warning', 'notice', 'info', 'debug'] as const

/** From the most to the least severe. */
export type LogLevel = (typeof LEVELS)[number]

/** What a log line is about. Each field is there only where it applies. */
export interface LogFields {
  /** The verified username. */
  user?: string | undefined
  /** That user's tenant. */
  tenant?: string | undefined
  /** The id of the other kite. */
  kite?: string | undefined
  /** The method that was called. */
  method?: string | undefined
  /** The topic's name. */
  topic?: string | undefined
  /** What was asked of a rule, such as `call` or `publish`. */
  action?: string | undefined
  /** The id of the kite that was asked for. */
  target?: string | undefined
  /** The option or rule that refused, or failed. */
  rule?: string | undefined
  /** What was thrown. */
  error?: unknown
}

/** The fields of a line about a kite. */
export const fieldsOf = ({ info, identity }: { info?: KiteInfo; identity: Identity | undefined }): LogFields => ({
  user: identity?.username,
  tenant: tenantOf(identity),
  kite: info?.id,
})

/**
 * Where log lines go: a function, or an object such as `console` or a pino logger.
 * An object's missing `critical`, `warning` and `notice` fall back to `error`, `warn` and `info`.
 */
export type Logger =
  | ((level: LogLevel, message: string, fields: LogFields) => void)
  | Partial<Record<LogLevel | 'warn', (message: string) => void>>

export type Log = (level: LogLevel, message: string, cause?: unknown, withStack?: boolean, fields?: LogFields) => void

/** A log whose every line has these fields, unless the line gives others. */
export const withFields =
  (log: Log, shared: LogFields): Log =>
  (level, message, cause, withStack, fields) =>
    log(level, message, cause, withStack, { ...shared, ...fields })

const FALLBACK: Partial<Record<LogLevel, 'error' | 'warn' | 'info'>> = {
  critical: 'error',
  warning: 'warn',
  notice: 'info',
}

/** Keeps text from a peer on one line, and away from the terminal's control sequences. */
export const escapeControls = (text: string): string =>
  text.replace(/[\p{Cc}\u2028\u2029]/gu, (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`)

/** The frames of a stack, on one line. */
const framesOf = (thrown: unknown): string =>
  attempt(() =>
    (thrown as Error).stack?.match(/^\s+at .*|^.*@.*:\d+$/gm)?.reduce((all, frame) => `${all} | ${frame.trim()}`, ''),
  ) ?? ''

export function createLog(logger: Logger | undefined, level: LogLevel | number | undefined): Log {
  const threshold = typeof level === 'number' ? level : LEVELS.indexOf(level ?? (logger ? 'info' : 'error'))
  if (threshold < 0) throw new TypeError(`logLevel must be one of ${LEVELS.join(', ')}`)
  const sink: Logger = logger ?? console
  return (at, message, cause, withStack, about = {}) => {
    if (LEVELS.indexOf(at) > threshold) return
    const known = Object.entries(about).filter(([, value]) => value !== undefined)
    const fields: LogFields = Object.fromEntries(cause === undefined ? known : [...known, ['error', cause]])
    // They are in the text too, for a logger that takes nothing else.
    const subject = known.length
      ? ` [${known.map(([name, value]) => `${name}=${JSON.stringify(value)}`).join(' ')}]`
      : ''
    const why = cause === undefined ? '' : `: ${messageOf(cause)}`
    const line = escapeControls(message + why + subject + (withStack ? framesOf(cause) : ''))
    try {
      const written: unknown =
        typeof sink === 'function'
          ? sink(at, line, fields)
          : (sink[at] ?? sink[FALLBACK[at] ?? at])?.call(sink, logger ? line : `kitemesh: ${line}`)
      if (isThenable(written)) written.then(undefined, noop)
    } catch {
      // A broken logger has nowhere to report to, and must not break the call that was being logged.
    }
  }
}
