/** The values of `KiteErrorType`. */
const TYPES = [
  'genericError',
  'argumentError',
  'methodNotFound',
  'peerNotFound',
  'authenticationError',
  'permissionDenied',
  'requestLimitError',
  'tooLarge',
  'timeout',
  'cancelled',
  'disconnect',
  'sendError',
  'invalidResponse',
] as const

/** The kinds of failure. docs/errors.md says what causes each. */
export type KiteErrorType = (typeof TYPES)[number]

/** The fields of a `KiteError`, all optional. */
export interface KiteErrorOptions {
  /** Default `genericError`. */
  type?: KiteErrorType
  /** The application's code. */
  code?: unknown
  /** The application's data. */
  data?: unknown
  /** What led to it. */
  cause?: unknown
  /** Default true. */
  isLocal?: boolean
  /** Default true. */
  mayHaveRun?: boolean
}

/** What every failed call rejects with. Handlers may throw one to choose the `type`. */
export class KiteError extends Error {
  /** Always `KiteError`. */
  override name = 'KiteError'
  /** The kind of failure. */
  readonly type: KiteErrorType
  /** The application's code, as thrown. */
  declare readonly code?: unknown
  /** The application's data, as thrown. */
  declare readonly data?: unknown
  /** Whether the error was made on this side. */
  readonly isLocal: boolean
  /** False only when the handler certainly did not start, so that a retry is safe. */
  readonly mayHaveRun: boolean

  constructor(message: string, options: KiteErrorOptions = {}) {
    super(message, options.cause === undefined ? undefined : { cause: options.cause })
    this.type = options.type ?? 'genericError'
    this.isLocal = options.isLocal ?? true
    this.mayHaveRun = options.mayHaveRun ?? true
    if (options.code !== undefined) this.code = options.code
    if (options.data !== undefined) this.data = options.data
  }
}

/** An error for something that was stopped before any handler started. */
export const refusal = (type: KiteErrorType, message: string, cause?: unknown): KiteError =>
  new KiteError(message, { type, mayHaveRun: false, cause })

export const closedHere = (): KiteError => refusal('disconnect', 'The connection was closed')

export const shuttingDown = (): KiteError => refusal('disconnect', 'The kite is shutting down')

export const isRecord = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value)

/** Reads from something that user code threw, which may be a proxy or have getters that throw. */
export function attempt<Value>(read: () => Value): Value | undefined {
  try {
    return read()
  } catch {
    return undefined
  }
}

/** Never throws. */
export const messageOf = (thrown: unknown): string =>
  attempt(() => {
    if (!isRecord(thrown))
      return typeof thrown === 'string' ? thrown : `${Array.isArray(thrown) ? 'An array' : String(thrown)} was thrown`
    const { message } = thrown
    return typeof message === 'string' ? message : undefined
  }) ?? 'An object was thrown'

/** Keeps a KiteError, and makes a refusal of the given type out of anything else. */
export const asRefusal = (type: KiteErrorType, thrown: unknown): KiteError =>
  attempt(() => thrown instanceof KiteError) ? (thrown as KiteError) : refusal(type, messageOf(thrown), thrown)

const CARRIED = ['code', 'data', 'cause'] as const

/** An error as it travels. */
interface ErrorFields {
  type: KiteErrorType
  message: string
  mayHaveRun: boolean
  code?: unknown
  data?: unknown
  cause?: unknown
  stack?: unknown
}

/** Never throws: a field that cannot be read is left out. */
export function errorToFields(thrown: unknown, mayHaveRun: boolean, withStack = false): ErrorFields {
  const field = (name: string): unknown => attempt(() => (isRecord(thrown) ? thrown[name] : undefined))
  // By its name, because a program may hold two copies of this package.
  const named = field('name') === 'KiteError' && field('type')
  const type = typeof named === 'string' ? (named.slice(0, 256) as KiteErrorType) : 'genericError'
  const fields: ErrorFields = { type, message: messageOf(thrown), mayHaveRun }
  if (attempt(() => isRecord(thrown) && !(thrown instanceof Error) && typeof thrown.message !== 'string'))
    fields.data = thrown
  for (const key of withStack ? ([...CARRIED, 'stack'] as const) : CARRIED) {
    const value = field(key)
    if (value !== undefined) fields[key] = value
  }
  return fields
}

/** Why a session or circuit was refused or ended, as it travels. */
export const toReason = ({ type, message }: KiteError): ErrorFields => ({ type, message, mayHaveRun: false })

export function errorFromFields(value: unknown): KiteError {
  const fields = isRecord(value) ? value : {}
  const error = new KiteError(messageOf(value), {
    type: TYPES.find((type) => type === fields.type),
    code: fields.code,
    data: fields.data,
    cause: fields.cause,
    isLocal: false,
    mayHaveRun: fields.mayHaveRun !== false,
  })
  if (typeof fields.stack === 'string') error.stack = fields.stack
  return error
}

/** The other end sent something that the protocol does not allow. */
export const malformed = (what: string): KiteError => refusal('invalidResponse', `Malformed message: ${what}`)
