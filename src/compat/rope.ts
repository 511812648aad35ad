import type { CallOptions } from '../calls/call.js'
import { Request } from '../calls/request.js'
import type { Connection } from '../connection/connection.js'
import { notFound } from '../discovery/kontrol-calls.js'
import type { Context } from '../kite/api.js'
import { CallContext } from '../kite/context.js'
import { partsOf } from '../kite/kite.js'
import { method } from '../kite/method.js'
import { askerOf } from '../kontrol/access.js'
import type { Entry } from '../kontrol/entry.js'
import { isListed } from '../kontrol/entry.js'
import type { KontrolServerParts } from '../kontrol/parts.js'
import type { Extension } from '../listener/extension.js'
import { collect } from '../methods/collect.js'
import { noop } from '../util/time.js'
import { toMethodNames } from '../wire/description.js'
import { isRecord, refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import { weigh } from '../wire/weight.js'
import { OldKiteConnection } from './old-kite-connection.js'
import { RopeEvents } from './rope-events.js'
import { RopeProxies } from './rope-proxies.js'

const logUnregistered = (connection: Connection) => (error: unknown) =>
  connection.log('notice', 'A rope node was not registered', error)

const BROWSERS = { edge: /Edge?\//, opera: /OPR\/|Opera/, firefox: /Firefox\//, chrome: /Chrome\//, safari: /Safari\// }
const TYPES = [...Object.keys(BROWSERS), 'js', 'go']
const MAX_LISTED = 200

/** What rope tells of a node beyond its description. */
interface Node {
  type: string
  api: string[]
  signatures: unknown
  connectedFrom: string
}

/** What is kept of the signatures of a node's methods, and of the text on each. */
const [MAX_SIGNATURES, MAX_DOC] = [1024 * 1024, 1000]
/** Estimated bytes for each method of a proxy kite. */
const METHOD_BYTES = 1024 + MAX_DOC

/** Estimated bytes for a forwarded call, without its arguments: its promises, its signal, and the outgoing call. */
const RUN_BYTES = 6 * 1024

const describe = (doc: unknown): string => (typeof doc === 'string' ? doc.slice(0, MAX_DOC) : '')

const fields = (value: unknown): Record<string, unknown> => (isRecord(value) ? value : {})

/** Passes a call on with what is left of its time. A caller in an older dialect gives none, and gets the default. */
const onward = (ctx: Context): CallOptions => ({
  signal: ctx.signal,
  timeout: ctx.deadline && Math.max(ctx.deadline - Date.now(), 1),
})

type Dependencies = Pick<
  KontrolServerParts,
  | 'settings'
  | 'methods'
  | 'registry'
  | 'access'
  | 'registrar'
  | 'lookups'
  | 'proxyKite'
  | 'toPublic'
  | 'accounts'
  | 'limiter'
>

/**
 * Makes a router a rope server. A rope node is registered through a proxy kite, which terminates circuits and forwards
 * calls.
 */
class Rope implements Extension {
  readonly #proxies: RopeProxies
  readonly #events: RopeEvents
  /** Nodes that were identified before they logged in, and what they answered. */
  readonly #unproven = new WeakMap<Connection, Record<string, unknown>>()
  readonly #nodes = new WeakMap<object, { node: Node; bytes: number }>()

  constructor(readonly router: Dependencies) {
    this.#proxies = new RopeProxies(router)
    this.#events = new RopeEvents(router.access)
    router.registry.follow((before, after) => {
      if (isListed(before) && !isListed(after)) this.#events.node('node.removed', before)
      if (isListed(after) && !isListed(before)) this.#events.node('node.added', after)
    })
  }

  linked(connection: Connection): void {
    if (connection instanceof OldKiteConnection) this.#identify(connection).catch(logUnregistered(connection))
  }

  identified(connection: Connection): void {
    this.#proxies.identified(connection)
  }

  heldFor(connection: Connection): number {
    const node = this.#nodes.get(connection)?.bytes ?? 0
    return node + this.#events.heldFor(connection)
  }

  added(connection: Connection): void {
    const answer = this.#unproven.get(connection)
    if (answer) this.#register(connection as OldKiteConnection, answer).catch(logUnregistered(connection))
    this.#unproven.delete(connection)
  }

  ended(connection: Connection): void {
    this.#proxies.ended(connection)
    this.#events.ended(connection)
  }

  get methods(): object {
    const { connectionOf } = CallContext
    const events = this.#events
    const { lookups, accounts, limiter } = this.router
    return {
      run: method({ description: 'Rope: calls a method of a kite' }, (ctx, request) => {
        const account = limiter.accountOf(connectionOf(ctx))
        const refusal = accounts.memory.refuseCall(account, RUN_BYTES)
        if (refusal) throw refusal
        return accounts.memory.asCall(account, RUN_BYTES, () => this.#run(ctx, fields(request)))
      }),
      query: lookups.method('Rope: lists kites', async (search, request) =>
        (await search.permitted('see', toQuery({ method: fields(request).method })))
          .slice(0, MAX_LISTED)
          .map((entry) => ({ id: entry.info.id, kiteInfo: entry.info, ...this.#nodeOf(entry) })),
      ),
      count: lookups.method('Rope: counts kites', async (search) => {
        const types = (await search.permitted('see', {})).map((entry) => this.#nodeOf(entry).type)
        return {
          total: types.length,
          ...Object.fromEntries(TYPES.map((type) => [type, types.filter((each) => each === type).length])),
        }
      }),
      subscribe: method({ description: 'Rope: asks for calls of rope.notify' }, (ctx, event) =>
        events.subscribe(connectionOf(ctx), event),
      ),
      unsubscribe: method({ description: 'Rope: ends a subscription' }, (ctx, event) =>
        events.unsubscribe(connectionOf(ctx), event),
      ),
      history: lookups.method('Rope: the last calls that this router passed on', ({ asker }, request) => {
        const { skip = 0, limit = 10 } = fields(request)
        return events.history(asker, Math.max(Number(skip) || 0, 0), Math.max(Number(limit) || 0, 0))
      }),
    }
  }

  #nodeOf({ owner, methods, info }: Entry): Node {
    const api = methods.filter((name) => !name.startsWith('kite.'))
    return this.#nodes.get(owner)?.node ?? { type: 'js', api, signatures: {}, connectedFrom: info.hostname }
  }

  async #run(ctx: Context, { kiteId, method, args }: Record<string, unknown>): Promise<unknown> {
    if (typeof method !== 'string' || !method) throw refusal('argumentError', 'run takes { kiteId?, method, args? }')
    if (method.startsWith('rope.')) throw refusal('permissionDenied', 'rope.* methods cannot be run')
    const query = toQuery(kiteId ? { id: kiteId } : { method })
    const candidates = await this.router.lookups.run(ctx, (search) => search.permitted('call', query, true))
    const target = candidates[Math.floor(Math.random() * candidates.length)]
    const connection = CallContext.connectionOf(ctx)
    if (!target) throw notFound(query)
    if (connection.state === 'ended') return undefined
    this.#events.exec(askerOf(ctx), target, method)
    return this.#proxies
      .for(connection)
      .peer(target.info.id)
      .tell(method, args ?? [], onward(ctx))
  }

  async #identify(connection: OldKiteConnection): Promise<void> {
    // A kite that is no rope node refuses this or, if it is kite.js, never answers.
    const answer = fields(await connection.call('rope.identify', [this.router.toPublic(connection).id]).catch(noop))
    if (!answer.kiteInfo) return
    connection.describe(answer.kiteInfo)
    connection.learnMethods(toMethodNames(answer.api ?? []))
    if (answer.token && connection.guarded)
      await connection.logInForGood(isRecord(answer.token) ? answer.token : { type: 'token', key: answer.token })
    if (connection.hidden) this.#unproven.set(connection, answer)
    else await this.#register(connection, answer)
  }

  async #register(
    connection: OldKiteConnection,
    { signatures, docs, useragent }: Record<string, unknown>,
  ): Promise<void> {
    const { registrar, registry } = this.router
    const api = connection.remoteMethods.filter((name) => !name.startsWith('rope.'))
    const forward = (name: string): unknown =>
      method({ description: describe(fields(docs)[name]) }, (ctx, ...args) => {
        if (!this.#proxies.has(ctx.kite.id)) this.#events.exec(askerOf(ctx), connection, name)
        return connection.call(name, args, onward(ctx))
      })
    if (connection.state === 'ended') return
    const proxy = this.#proxies.for(connection).expose(Object.fromEntries(api.map((name) => [name, forward(name)])))
    await proxy.ready()
    const registered = registrar.holderOf(proxy.id) as Connection
    const browser = Object.entries(BROWSERS).find(([, pattern]) => pattern.test(String(useragent)))?.[0]
    const connectedFrom = connection.link.inner.peerAddress ?? connection.info.hostname
    const type = browser ?? (connection.isScript ? 'js' : 'go')
    const weight = weigh(signatures, MAX_SIGNATURES)
    const node = { type, api, signatures: weight > MAX_SIGNATURES ? {} : fields(signatures), connectedFrom }
    this.#nodes.set(registered, { node, bytes: Math.min(weight, MAX_SIGNATURES) + METHOD_BYTES * api.length })
    await registrar.register(registered, { url: undefined, methods: partsOf(proxy).endpoint.methods.names })
    await registry.replicas?.spread()
    const identified = { id: connection.info.id, connectedFrom, auth: !!connection.identity }
    connection.send(new Request('rope.identified', [identified], 0, undefined, noop))
  }
}

/** Adds rope's methods to a router, except those whose names it has given to its own. */
export function serveRope(router: Dependencies): Extension {
  const rope = new Rope(router)
  const { methods } = router
  methods.add(collect(rope.methods, 'plain').filter(({ name }) => !methods.find(name)))
  return rope
}
