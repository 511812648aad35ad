import type { Connection } from '../connection/connection.js'
import { CallContext } from '../kite/context.js'
import { method } from '../kite/method.js'
import { askerOf } from '../kontrol/access.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { Extension } from '../listener/extension.js'
import { collect } from '../methods/collect.js'
import { isRecord, KiteError } from '../wire/error.js'

const NAME = 'kite.handleWebRTC'

/** Relays Go kite's WebRTC signals between the kites connected here. A kite is known once it has sent one, or registered. */
export function relaySignals({
  methods,
  registrar,
  access,
}: Pick<KontrolServerParts, 'methods' | 'registrar' | 'access'>): Extension {
  // Anyone can claim an id here, so each has a list, and authorisation picks from it.
  const known = new Map<string, Set<Connection>>()
  const forget = (connection: Connection): void => {
    const claimants = known.get(connection.info.id)
    if (claimants?.delete(connection) && !claimants.size) known.delete(connection.info.id)
  }
  const relay = method({ description: 'Passes a WebRTC signal to the kite dst' }, async (ctx, signal) => {
    const sender = CallContext.connectionOf(ctx)
    if (sender.state !== 'ended') known.set(ctx.kite.id, (known.get(ctx.kite.id) ?? new Set<Connection>()).add(sender))
    if (!isRecord(signal) || typeof signal.dst !== 'string' || !signal.dst) throw new KiteError('dst not set')
    for (const target of [registrar.holderOf(signal.dst), ...(known.get(signal.dst) ?? [])]) {
      if (!target) continue
      if (!(await access.allows('call', askerOf(ctx), target))) {
        access.denied('call', askerOf(ctx), target)
        continue
      }
      await target.call(NAME, [{ ...signal, src: ctx.kite.id }])
      return null
    }
    throw new KiteError('dst not registered')
  })
  methods.add(collect({ [NAME]: relay }, 'plain'), true)
  return { ended: forget }
}
