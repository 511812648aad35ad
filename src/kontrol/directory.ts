import { normaliseUrl, schemeOf, toSockJsUrl } from '../link/address.js'
import { noop } from '../link/time.js'
import { call } from '../peer/caller.js'
import { Channel } from '../peer/channel.js'
import { CallContext } from '../peer/methods/context.js'
import { type Context, method } from '../peer/methods/method.js'
import { type KiteInfo, toMethodNames } from '../wire/description.js'
import { isRecord, messageOf, refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import type { Access, Asker } from './access.js'
import { type Entry, type Registry, Selector } from './registry.js'
import type { Roll } from './roll.js'
import { showAll, type Watchers } from './watchers.js'

/** What the methods of kontrol work on. */
export interface Books {
  readonly registry: Registry
  readonly access: Access
  readonly roll: Roll
  readonly watchers: Watchers
  /** Missing in a kontrol without keys. */
  token?(asker: Asker, target: KiteInfo): Promise<string>
  /** In a cluster: resolves when the other routers have heard of every change here. */
  spread?(): Promise<void>
  /** In a cluster: asks `kite.who` of a kite on another router. */
  askFar?(entry: Entry, who: unknown): Promise<unknown>
}

export const askerOf = (ctx: Context): Asker => ({ info: ctx.kite, identity: ctx.identity })

export const askWho = (channel: Channel, who: unknown): Promise<unknown> =>
  call(channel.host, channel, 'kite.who', [who])

/** Checks an address that other kites will dial on kontrol's word. */
export function toAddress(given: unknown): string {
  if (typeof given !== 'string' || !given || given.length > 2048) throw refusal('argumentError', 'empty url')
  try {
    // Older kites dial the address as it stands, so one that has a scheme is kept to the letter.
    const url = normaliseUrl(given)
    if (/\/\/[^/]*@/.test(url)) throw new Error('An address that is listed must not hold credentials')
    return schemeOf(given) ? given : url
  } catch (error) {
    throw refusal('argumentError', messageOf(error))
  }
}

/** The entries that match and that the asker may act on. */
export async function permitted(
  books: Books,
  action: 'see' | 'call',
  asker: Asker,
  selector: Selector,
): Promise<Entry[]> {
  const entries = books.registry.find(selector)
  const verdicts = await Promise.all(entries.map(({ info }) => books.access.allows(action, asker, info)))
  return entries.filter((_, at) => verdicts[at])
}

async function followWho(books: Books, asker: Asker, selector: Selector, who: unknown): Promise<Selector> {
  const candidates = await permitted(books, 'call', asker, selector)
  const asked =
    candidates.find(({ methods }) => methods.includes('kite.who')) ?? candidates.find(({ methods }) => !methods.length)
  if (!asked) throw refusal('peerNotFound', `No kite that matches ${JSON.stringify(selector.query)} offers kite.who`)
  const answer = await (asked.owner instanceof Channel ? askWho(asked.owner, who) : books.askFar?.(asked, who))
  return new Selector(toQuery(isRecord(answer) && 'query' in answer ? answer.query : answer))
}

/** The methods by which kites find each other. Their names and shapes are those of Go's kontrol and kite.js. */
export function directoryMethods(books: Books): object {
  const { registry, access, roll, watchers } = books
  return {
    getKites: method(
      { description: 'Lists the kites that match, and watches them if given a watchHandler' },
      async (ctx, request) => {
        const { query, who, watchHandler, watchCallback } = isRecord(request)
          ? request
          : ({} as Record<string, unknown>)
        const asker = askerOf(ctx)
        let selector = new Selector(toQuery(query ?? {}))
        if (who !== undefined && who !== null) selector = await followWho(books, asker, selector, who)
        const show = async ({ info, url, methods }: Entry): Promise<object | undefined> => {
          if (!(await access.allows('see', asker, info))) return undefined
          const token =
            url &&
            books.token &&
            (await access.allows('call', asker, info)) &&
            (await books.token(asker, info).catch(noop))
          // kite.js throws on a listing with no token, so both fields are always text.
          return {
            kite: info,
            methods,
            url: ctx.connection.transport === 'sockjs' ? toSockJsUrl(url ?? '') : (url ?? ''),
            token: token || '',
          }
        }
        const handler = watchHandler ?? watchCallback
        if (typeof handler !== 'function') return { kites: await showAll(registry.find(selector), show) }
        return watchers.add(CallContext.channelOf(ctx), selector, show, handler as () => unknown)
      },
    ),

    cancelWatcher: method({ description: 'Ends a watch' }, (ctx, watcherID) => {
      watchers.cancel(CallContext.channelOf(ctx), watcherID)
      return null
    }),

    syncKites: method({ description: 'Answers once every change so far has been sent' }, async (ctx, everywhere) => {
      if (everywhere) await books.spread?.()
      await watchers.flushed(CallContext.channelOf(ctx))
      return null
    }),

    register: method({ description: 'Lists the caller under an address of its own' }, async (ctx, address) => {
      const { url, methods } = isRecord(address) ? address : { url: address, methods: undefined }
      const checked = toAddress(url)
      await roll.register(CallContext.channelOf(ctx), {
        url: checked,
        methods: methods ? toMethodNames(methods) : undefined,
      })
      await books.spread?.()
      return { url: checked, heartbeatInterval: 0 }
    }),
  }
}
