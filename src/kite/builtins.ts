import { release } from '../calls/imports.js'
import { collect, type Offer } from '../methods/collect.js'
import { describe, type MethodDescription } from '../methods/describe.js'
import { after, noop, type Timer } from '../util/time.js'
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
  let timer: Timer | undefined
  const stop = (): void => {
    clearTimeout(timer)
    timer = undefined
    connection.off('close', stop)
    release(beat)
  }
  const caller = CallContext.connectionOf(ctx)
  const tick = (): void => {
    // Each beat waits for its user's turn on the event loop, so that many fast heartbeats cannot starve other users.
    const due = after(Math.max(seconds * 1000, MIN_BEAT_MS), async () => {
      await caller.turns?.next()
      if (timer === due) tick()
    })
    timer = due
    beat()?.catch(noop)
  }
  beats.get(connection)?.()
  beats.set(connection, stop)
  if (caller.state === 'ended') return null
  connection.on('close', stop)
  tick()
  return null
})

const descriptions = new WeakMap<Offer, MethodDescription>()

/** Reading a function's text and converting its schemas is slow, so it is done once. */
function described(offer: Offer): MethodDescription {
  const description = descriptions.get(offer) ?? describe(offer)
  descriptions.set(offer, description)
  return description
}

/** What every kite offers. */
export const BUILTINS = collect(
  {
    'kite.ping': method({ description: 'Answers "pong"', auth: false }, () => 'pong'),
    'kite.echo': method({ description: 'Answers with its argument', params: [{ name: 'value' }] }, (_, value) => value),
    'kite.heartbeat': heartbeat,
    'kite.methods': method({ description: "Describes this kite's methods" }, (ctx) => {
      const { methods } = CallContext.connectionOf(ctx)
      return methods.names.flatMap((name) => methods.find(name) ?? []).map(described)
    }),
  },
  'plain',
)
