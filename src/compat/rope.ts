import { Request } from '../calls/request.js'
import { askerOf, permitted } from '../kontrol/directory.js'
import { type Entry, Selector } from '../kontrol/registry.js'
import type { KontrolServer } from '../kontrol/server.js'
import { noop } from '../link/time.js'
import { call } from '../peer/caller.js'
import type { Channel } from '../peer/channel.js'
import { notFound } from '../peer/discovery/kontrol.js'
import { collect } from '../peer/methods/collect.js'
import { CallContext } from '../peer/methods/context.js'
import { type Context, method } from '../peer/methods/method.js'
import type { CallOptions } from '../peer/options.js'
import { toMethodNames } from '../wire/description.js'
import { isRecord, refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import { KiteChannel } from './kite-channel.js'
import { RopeEvents } from './rope-events.js'
import { StandIns } from './stand-in.js'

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

const fields = (value: unknown): Record<string, unknown> => (isRecord(value) ? value : {})

/** Passes a call on with what is left of its time. A caller in an older dialect gives none, and gets the default. */
const onward = (ctx: Context): CallOptions => ({
  signal: ctx.signal,
  timeout: ctx.deadline && Math.max(ctx.deadline - Date.now(), 1),
})

/** Makes a router a rope server. An old node is registered through a stand-in, which ends its circuits and passes the calls on. */
class Rope {
  readonly #standIns: StandIns
  readonly #events: RopeEvents
  readonly #nodes = new WeakMap<object, Node>()

  constructor(readonly router: KontrolServer) {
    this.#standIns = new StandIns(router)
    this.#events = new RopeEvents(router.books.access)
    router.books.registry.followers.add((before, after) => {
      if (before?.listed && !after?.listed) this.#events.node('node.removed', before.info)
      if (after?.listed && !before?.listed) this.#events.node('node.added', after.info)
    })
  }

  linked(channel: Channel): void {
    if (channel instanceof KiteChannel)
      this.#identify(channel).catch((error) => this.router.host.log('notice', 'A rope node was not registered', error))
  }

  ended(channel: Channel): void {
    this.#standIns.ended(channel)
    this.#events.ended(channel)
  }

  get methods(): object {
    const { channelOf } = CallContext
    const events = this.#events
    return {
      run: method({ description: 'Rope: calls a method of a kite' }, (ctx, request) => this.#run(ctx, fields(request))),
      query: method({ description: 'Rope: lists kites' }, async (ctx, request) =>
        (await this.#visible(ctx, fields(request).method))
          .slice(0, MAX_LISTED)
          .map((entry) => ({ id: entry.info.id, kiteInfo: entry.info, ...this.#nodeOf(entry) })),
      ),
      count: method({ description: 'Rope: counts kites' }, async (ctx) => {
        const types = (await this.#visible(ctx)).map((entry) => this.#nodeOf(entry).type)
        return {
          total: types.length,
          ...Object.fromEntries(TYPES.map((type) => [type, types.filter((each) => each === type).length])),
        }
      }),
      subscribe: method({ description: 'Rope: asks for calls of rope.notify' }, (ctx, event) =>
        events.subscribe(channelOf(ctx), event),
      ),
      unsubscribe: method({ description: 'Rope: ends a subscription' }, (ctx, event) =>
        events.unsubscribe(channelOf(ctx), event),
      ),
      history: method({ description: 'Rope: the last calls that this router passed on' }, (ctx, request) => {
        const { skip = 0, limit = 10 } = fields(request)
        return events.history(askerOf(ctx), Math.max(Number(skip) || 0, 0), Math.max(Number(limit) || 0, 0))
      }),
    }
  }

  #visible(ctx: Context, method?: unknown): Promise<Entry[]> {
    return permitted(this.router.books, 'see', askerOf(ctx), new Selector(toQuery({ method })))
  }

  #nodeOf({ owner, methods, info }: Entry): Node {
    const api = methods.filter((name) => !name.startsWith('kite.'))
    return this.#nodes.get(owner) ?? { type: 'js', api, signatures: {}, connectedFrom: info.hostname }
  }

  async #run(ctx: Context, { kiteId, method, args }: Record<string, unknown>): Promise<unknown> {
    if (typeof method !== 'string' || !method) throw refusal('argumentError', 'run takes { kiteId?, method, args? }')
    if (method.startsWith('rope.')) throw refusal('permissionDenied', 'rope.* methods cannot be run')
    const query = toQuery(kiteId ? { id: kiteId } : { method })
    const candidates = await permitted(this.router.books, 'call', askerOf(ctx), new Selector(query))
    const target = candidates[Math.floor(Math.random() * candidates.length)]
    const channel = CallContext.channelOf(ctx)
    if (!target) throw notFound(query)
    if (channel.state === 'ended') return undefined
    this.#events.exec(ctx.kite, target.info, method)
    return this.#standIns
      .for(channel)
      .peer(target.info.id)
      .tell(method, args ?? [], onward(ctx))
  }

  async #identify(channel: KiteChannel): Promise<void> {
    const { host, books } = this.router
    // A kite that is no rope node refuses this or, if it is kite.js, never answers.
    const answer = fields(await call(host, channel, 'rope.identify', [channel.connection.id]).catch(noop))
    if (!answer.kiteInfo) return
    channel.describe(answer.kiteInfo)
    channel.methods = toMethodNames(answer.api ?? [])
    if (answer.token && channel.guard) {
      const credentials = isRecord(answer.token) ? answer.token : { type: 'token', key: answer.token }
      await channel.logIn(credentials)
      channel.standing = channel.authentication
    }
    const register = (): Promise<void> => this.#register(channel, answer)
    if (!books.access.guarded || channel.identity) await register()
    else
      channel.onAnnounced = () =>
        void register().catch((error) => host.log('notice', 'A rope node was not registered', error))
  }

  async #register(channel: KiteChannel, { signatures, docs, useragent }: Record<string, unknown>): Promise<void> {
    const { host, books } = this.router
    const api = channel.methods.filter((name) => !name.startsWith('rope.'))
    const forward = (name: string): unknown =>
      method({ description: String(fields(docs)[name] ?? '') }, (ctx, ...args) => {
        if (!this.#standIns.has(ctx.kite.id)) this.#events.exec(ctx.kite, channel.info, name)
        return call(host, channel, name, args, onward(ctx))
      })
    if (channel.state === 'ended') return
    const standIn = this.#standIns.for(channel).expose(Object.fromEntries(api.map((name) => [name, forward(name)])))
    await standIn.ready()
    const inside = books.roll.holderOf(standIn.id) as Channel
    const browser = Object.entries(BROWSERS).find(([, pattern]) => pattern.test(String(useragent)))?.[0]
    const connectedFrom = (channel.link.inner as { remoteAddress?: string }).remoteAddress ?? channel.info.hostname
    const type = browser ?? (channel.isScript ? 'js' : 'go')
    this.#nodes.set(inside, { type, api, signatures: fields(signatures), connectedFrom })
    await books.roll.register(inside, { url: undefined, methods: standIn.host.service.names })
    await books.spread?.()
    const identified = { id: channel.info.id, connectedFrom, auth: !!channel.identity }
    channel.send(new Request('rope.identified', [identified], 0, undefined, noop))
  }
}

/** Adds rope's methods to a router, except those whose names it has given to its own. */
export function serveRope(router: KontrolServer): void {
  const rope = new Rope(router)
  const { service } = router.host
  router.observers.push(rope)
  service.add(collect(rope.methods, 'plain').filter(({ name }) => !service.find(name)))
}
