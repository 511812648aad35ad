import { askerOf } from '../kontrol/directory.js'
import type { KontrolServer } from '../kontrol/server.js'
import { call } from '../peer/caller.js'
import type { Channel } from '../peer/channel.js'
import { collect } from '../peer/methods/collect.js'
import { CallContext } from '../peer/methods/context.js'
import { method } from '../peer/methods/method.js'
import { isRecord, KiteError } from '../wire/error.js'

const NAME = 'kite.handleWebRTC'

/** Relays Go kite's WebRTC signals between the kites connected here. A kite is known once it has sent one, or registered. */
export function relaySignals({ host, books, observers }: KontrolServer): void {
  // Anyone can claim an id here, so each has a list, and authorisation picks from it.
  const known = new Map<string, Set<Channel>>()
  const forget = (channel: Channel): void => {
    const claimants = known.get(channel.info.id)
    if (claimants?.delete(channel) && !claimants.size) known.delete(channel.info.id)
  }
  const relay = method({ description: 'Passes a WebRTC signal to the kite dst' }, async (ctx, signal) => {
    const sender = CallContext.channelOf(ctx)
    if (sender.state !== 'ended') known.set(ctx.kite.id, (known.get(ctx.kite.id) ?? new Set<Channel>()).add(sender))
    if (!isRecord(signal) || typeof signal.dst !== 'string' || !signal.dst) throw new KiteError('dst not set')
    for (const target of [books.roll.holderOf(signal.dst), ...(known.get(signal.dst) ?? [])]) {
      if (!target || !(await books.access.allows('call', askerOf(ctx), target.info))) continue
      await call(host, target, NAME, [{ ...signal, src: ctx.kite.id }])
      return null
    }
    throw new KiteError('dst not registered')
  })
  observers.push({ ended: forget })
  host.service.add(collect({ [NAME]: relay }, 'plain'), true)
}
