import { release } from '../calls/imports.js'
import { after, noop, type Timer } from '../link/time.js'
import { collect } from '../methods/collect.js'
import { describe } from '../methods/describe.js'
import { refusal } from '../wire/error.js'
import type { Connection } from './api.js'
import { CallContext } from './context.js'
import { method } from './method.js'

const MIN_BEAT_MS = 50

/** Each connection has one heartbeat. This stops it. */
const beats = new WeakMap<Connection, () => void>()

const heartbeat = method({ description: 'Calls back at once, then at each interval' }, (ctx, seconds, beat) => {
  if (!(seconds > 0) || typeof seconds !== 'number' || typeof beat !== 'function')
    throw refusal('argumentError', 'kite.heartbeat takes a number of seconds and a function')
  const { connection } = ctx
  let timer: Timer
  const stop = (): void => {
    clearTimeout(timer)
    connection.off('close', stop)
    release(beat)
  }
  const tick = (): void => {
    timer = after(Math.max(seconds * 1000, MIN_BEAT_MS), tick)
    beat()?.catch(noop)
  }
  beats.get(connection)?.()
  beats.set(connection, stop)
  if (CallContext.connectionOf(ctx).state === 'ended') return null
  connection.on('close', stop)
  tick()
  return null
})

/** What every kite offers. */
export const BUILTINS = collect(
  {
    'kite.ping': method({ description: 'Answers "pong"', auth: false }, () => 'pong'),
    'kite.echo': method({ description: 'Answers with its argument', params: [{ name: 'value' }] }, (_, value) => value),
    'kite.heartbeat': heartbeat,
    'kite.methods': method({ description: "Describes this kite's methods" }, (ctx) => {
      const { methods } = CallContext.connectionOf(ctx)
      return methods.names.flatMap((name) => methods.find(name) ?? []).map(describe)
    }),
  },
  'plain',
)
