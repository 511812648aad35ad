import { createLog, type Log, type Logger, type LogLevel } from '../report/logger.js'
import { randomHex } from '../util/bytes.js'
import { duration } from '../util/time.js'
import { ANONYMOUS, type KiteInfo, randomId, toInfo } from '../wire/description.js'
import { type Limits, resolveLimits } from '../wire/limits.js'
import type { Types, ValueType } from '../wire/types.js'
import { toTypes } from '../wire/types.js'
import type { Seal, Sealer } from './sealer.js'

/** The cap, in milliseconds, on a `resumeWithin` that only one of the two ends has set. */
export const MAX_FOLLOWED = 120_000

/** The options that `Settings` reads. `CommonOptions` says what each means. */
interface Given extends Partial<KiteInfo> {
  limits?: Partial<Limits>
  timeout?: number
  heartbeat?: number
  resumeWithin?: number
  exposeStacks?: boolean
  types?: Record<string, ValueType>
  unref?: boolean
  seal?: Seal
  logger?: Logger
  logLevel?: LogLevel | number
}

/** What applies where the options are silent, and differs between platforms and classes. */
interface Defaults {
  name: string
  hostname: string
  serialDials?: boolean
  logLevel?: LogLevel
}

/** This end's description and options, checked. */
export class Settings {
  readonly limits: Limits
  readonly timeout: number
  readonly heartbeat: number
  /** Whether `heartbeat` was left unset, so that an idle link may beat more slowly. */
  readonly defaultHeartbeat: boolean
  /** See `Platform`. */
  readonly serialDials: boolean
  readonly resumeWithin: number
  /** Whether `resumeWithin` was left unset, so that the other end's applies. */
  readonly follows: boolean
  /** See `Incarnation`. */
  readonly instance = randomHex(8)
  readonly exposeStacks: boolean
  readonly types: Types | undefined
  readonly unref: boolean
  readonly seal: Sealer | undefined
  readonly log: Log
  /** The username in the options. Unlike one that was learnt, it holds for other credentials too. */
  readonly givenUsername: string
  readonly #info: KiteInfo

  constructor(options: Given, defaults: Defaults) {
    this.#info = toInfo({
      username: options.username ?? ANONYMOUS,
      environment: options.environment ?? 'development',
      name: options.name ?? defaults.name,
      version: options.version ?? '1.0.0',
      region: options.region ?? 'local',
      hostname: options.hostname ?? defaults.hostname,
      id: options.id ?? randomId(),
      labels: options.labels,
    })
    this.givenUsername = this.#info.username
    this.limits = resolveLimits(options.limits)
    this.timeout = duration('timeout', options.timeout, 10_000)
    this.heartbeat = duration('heartbeat', options.heartbeat, 10_000)
    this.resumeWithin = duration('resumeWithin', options.resumeWithin, 20_000, 2 ** 31)
    this.defaultHeartbeat = options.heartbeat === undefined
    this.serialDials = defaults.serialDials === true
    this.follows = options.resumeWithin === undefined
    this.exposeStacks = options.exposeStacks === true
    this.types = toTypes(options.types)
    this.unref = options.unref === true
    this.seal = options.seal as Sealer | undefined
    if (this.seal && !this.seal.accept)
      throw new TypeError('seal takes what sealed() makes: seal: sealed({ key, trust })')
    this.log = createLog(options.logger, options.logLevel ?? defaults.logLevel)
  }

  /** Always the same object, so whoever keeps it sees the username that is learnt later. */
  get info(): Readonly<KiteInfo> {
    return this.#info
  }

  /** A kite that was given no username takes the one that it is verified to have. */
  learnUsername(username: string): void {
    if (this.givenUsername === ANONYMOUS) this.#info.username = username
  }
}
