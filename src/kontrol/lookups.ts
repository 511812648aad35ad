import type { Connection } from '../connection/connection.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { type Method, method } from '../kite/method.js'
import type { ListenerParts } from '../listener/extension.js'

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
  permitted(action: 'see' | 'call', query: Query, balanced?: boolean): Promise<Entry[]>
}

type Dependencies = Pick<ListenerParts, 'accounts' | 'limiter'> & {
  readonly registry: Registry
  readonly access: Access
}

/** Runs the built-in methods that search or sign, under a quota for each connection and user, and in that user's turns. */
export class Lookups {
  readonly #parts: Dependencies
  /** How many each connection has under way. */
  readonly #open = new WeakMap<Connection, { count: number }>()

  constructor(parts: Dependencies) {
    this.#parts = parts
  }

  method(description: string, handler: (search: Search, request: unknown, ctx: Context) => unknown): Method {
    return method({ description }, (ctx, request) => this.run(ctx, (search) => handler(search, request, ctx)))
  }

  async run<Result>(ctx: Context, task: (search: Search) => Result): Promise<Awaited<Result>> {
    const { accounts, limiter, registry, access } = this.#parts
    const connection = CallContext.connectionOf(ctx)
    const account = limiter.accountOf(connection)
    const open = this.#open.get(connection) ?? { count: 0 }
    if (open.count >= MAX_LOOKUPS) throw pastLimit('lookups', `${MAX_LOOKUPS} calls to kontrol are under way`)
    account.take('lookups')
    open.count++
    this.#open.set(connection, open)
    let bytes = 0
    const find: Search['find'] = (selector) => {
      const entries = registry.find(selector)
      const more = access.hook ? CANDIDATE_BYTES * entries.length : 0
      const refusal = accounts.memory.refuseCall(account, more)
      if (refusal) throw refusal
      accounts.memory.countCall(account, more)
      bytes += more
      return entries
    }
    try {
      await account.turns.next()
      if (connection.state === 'ended') throw closedHere()
      const asker = askerOf(ctx)
      const permitted: Search['permitted'] = (action, query, balanced) =>
        access.permitted(action, asker, find(access.selector(asker, query, balanced)))
      return await task({ asker, connection, find, permitted })
    } finally {
      account.give('lookups')
      accounts.memory.countCall(account, -bytes)
      open.count--
    }
  }
}
