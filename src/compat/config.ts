import { existsSync } from 'node:fs'
import { kiteKeyPath, readKiteKey } from '../auth/kite-key.js'
import type { LogLevel } from '../report/logger.js'
import type { Credentials } from '../wire/description.js'

/** Go kite's standard configuration: the local kite.key, then the `KITE_*` settings. What neither gives is left out. */
export interface StandardConfig {
  username?: string
  environment?: string
  region?: string
  /** Where kontrol is. */
  url?: string
  auth?: Credentials
  timeout?: number
  limits?: { handshakeTimeout: number }
  host?: string
  port?: number
  transport?: 'WebSocket' | 'XHRPolling' | 'auto'
}

const UNITS: Record<string, number> = { ns: 1e-6, us: 1e-3, µs: 1e-3, ms: 1, s: 1000, m: 60_000, h: 3_600_000 }
const PART = /(\d+(?:\.\d*)?|\.\d+)(ns|us|µs|ms|s|m|h)/g
const LEVELS: Record<string, LogLevel> = {
  DEBUG: 'debug',
  INFO: 'info',
  WARNING: 'warning',
  ERROR: 'error',
  FATAL: 'critical',
}

const setting = (name: string): string | undefined => process.env[name]?.trim() || undefined

function checked<Value>(name: string, expected: string, read: (text: string) => Value | false): Value | undefined {
  const text = setting(name)
  const value = text === undefined ? undefined : read(text)
  if (value === false) throw new TypeError(`${name} is "${text}", but must be ${expected}`)
  return value
}

const durationOf = (name: string): number | undefined =>
  checked(
    name,
    'a duration such as 15s or 1m30s',
    (text) =>
      (text === '0' || !text.replace(PART, '')) &&
      [...text.matchAll(PART)].reduce(
        (sum, [, count, unit]) => sum + Number(count) * (UNITS[unit as string] as number),
        0,
      ),
  )

export function standardConfig(): StandardConfig {
  const key = existsSync(kiteKeyPath()) ? readKiteKey() : undefined
  const handshakeTimeout = durationOf('KITE_HANDSHAKE_TIMEOUT')
  const config: StandardConfig = {
    username: setting('KITE_USERNAME') ?? key?.claims.sub,
    environment: setting('KITE_ENVIRONMENT'),
    region: setting('KITE_REGION'),
    url: setting('KITE_KONTROL_URL') ?? (key?.claims.kontrolURL || undefined),
    auth: key?.credentials,
    timeout: durationOf('KITE_TIMEOUT'),
    limits: handshakeTimeout ? { handshakeTimeout } : undefined,
    host: setting('KITE_IP'),
    port: checked('KITE_PORT', 'a port', (text) => /^\d+$/.test(text) && Number(text)),
    transport: checked(
      'KITE_TRANSPORT',
      'WebSocket, XHRPolling or auto',
      (text) => (['WebSocket', 'XHRPolling', 'auto'] as const).find((name) => name === text) ?? false,
    ),
  }
  return Object.fromEntries(Object.entries(config).filter(([, value]) => value !== undefined))
}

/** Go reads this one for every kite. */
export const logLevelSetting = (): LogLevel | undefined => LEVELS[setting('KITE_LOG_LEVEL')?.toUpperCase() ?? '']
