import type { Connection } from '../connection/connection.js'
import type { Uplink } from '../connection/uplink.js'
import { collect } from '../methods/collect.js'
import type { MethodTable } from '../methods/table.js'
import { refusal } from '../wire/error.js'
import { CallContext } from './context.js'
import type { Endpoint } from './endpoint.js'
import { method } from './method.js'

export const ACTIVITY = 'kite.activity'

/**
 * Lets a kite's router read the recent calls of `counted`, for the console. The router decides who may see them. A role
 * alone is not enough to ask, as any kite that is dialled at its own address can claim one.
 */
export function offerActivity(
  { endpoint, uplink }: { endpoint: Endpoint; uplink: Uplink },
  counted: { settings: Endpoint['settings']; methods: MethodTable<Connection> } = endpoint,
): void {
  const activity = method((ctx) => {
    const asker = CallContext.connectionOf(ctx)
    if (counted.settings.seal || asker !== uplink.dialler.connection || asker.traits.role !== 'router')
      throw refusal('permissionDenied', 'A kite reports only to its router, and a sealed kite to nobody')
    return counted.methods.activity()
  })
  endpoint.methods.addHidden(collect({ [ACTIVITY]: activity }, 'plain'))
}
