import type { Connection } from '../connection/connection.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { type Method, method } from '../kite/method.js'
import type { Extension, ListenerParts } from '../server/extension.js'
import type { Share } from '../server/share.js'
import { closedHere } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'
import type { Query } from '../wire/registry.js'
import { type Access, type Asker, askerOf } from './access.js'
import type { Entry } from './entry.js'
import type { Registry } from './registry.js'
import type { Selector } from './selector.js'

/** On one connection. A kite that follows as many queries as it can asks about half of this after a reconnect. */
const MAX_LOOKUPS = 8192
/** What it takes to ask about one kite while a hook has not answered. */
const CANDIDATE_BYTES = 512

/** What a lookup works with. */
export interface Search {
  readonly asker: Asker
  readonly connection: Connection
  /** The kites that match, before anyone has been asked whether the asker may know of them. */
  find(selector: Selector): Entry[]
  /** Those that match, and that the asker may act on. */
  permitted(action: 'see' | 'call', query: Query): Promise<Entry[]>
}

/** A connection's lookups that have not been answered. */
interface Open {
  count: number
  bytes: number
  /** The turn of the first, while that waits among its user's small messages. The others must not overtake it. */
  ahead?: Promise<void>
}

/** One lookup at a time is a small message like any other. Most are a newcomer's, who should not wait for heavy work. */
function turnOf(open: Open, share: Share, connection: Connection): Promise<void> {
  if (open.ahead) return open.ahead.then(() => share.nextTurn(connection))
  if (open.count > 1 || share.small.waiting || !share.small.light) return share.nextTurn(connection)
  open.ahead = share.small.nextTurn(connection).then(() => {
    open.ahead = undefined
  })
  return open.ahead
}

type Parts = Pick<ListenerParts, 'accounts'> & { readonly registry: Registry; readonly access: Access }

/** Runs the built-in methods that search or sign: so many for each connection and user, in that user's turns. */
export class Lookups implements Extension {
  readonly #parts: Parts
  readonly #open = new Map<Connection, Open>()

  constructor(parts: Parts) {
    this.#parts = parts
  }

  heldFor(connection: Connection): number {
    return this.#open.get(connection)?.bytes ?? 0
  }

  method(description: string, handler: (search: Search, request: unknown, ctx: Context) => unknown): Method {
    return method({ description }, (ctx, request) => this.run(ctx, (search) => handler(search, request, ctx)))
  }

  async run<Result>(ctx: Context, task: (search: Search) => Result): Promise<Awaited<Result>> {
    const { accounts, registry, access } = this.#parts
    const connection = CallContext.connectionOf(ctx)
    const share = accounts.shareOf(connection)
    const open = this.#open.get(connection) ?? { count: 0, bytes: 0 }
    if (open.count >= MAX_LOOKUPS) throw pastLimit('lookups', `${MAX_LOOKUPS} calls to kontrol are under way`)
    share.take('lookups')
    open.count++
    this.#open.set(connection, open)
    let bytes = 0
    const find: Search['find'] = (selector) => {
      const entries = registry.find(selector)
      bytes += CANDIDATE_BYTES * entries.length
      open.bytes += CANDIDATE_BYTES * entries.length
      accounts.grew(CANDIDATE_BYTES * entries.length)
      return entries
    }
    try {
      await turnOf(open, share, connection)
      if (connection.state === 'ended') throw closedHere()
      const asker = askerOf(ctx)
      const permitted: Search['permitted'] = (action, query) =>
        access.permitted(action, asker, find(access.selector(asker, query)))
      return await task({ asker, connection, find, permitted })
    } finally {
      share.give('lookups')
      open.bytes -= bytes
      if (!--open.count) this.#open.delete(connection)
    }
  }
}
