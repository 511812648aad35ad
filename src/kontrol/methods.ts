import { Connection } from '../connection/connection.js'
import { CallContext } from '../kite/context.js'
import { method } from '../kite/method.js'
import { normaliseUrl, schemeOf, toSockJsUrl } from '../link/address.js'
import { noop } from '../link/time.js'
import { toMethodNames } from '../wire/description.js'
import { isRecord, messageOf, refusal } from '../wire/error.js'
import { toQuery } from '../wire/registry.js'
import { type Asker, askerOf } from './access.js'
import type { KontrolServerParts } from './parts.js'
import { type Entry, Selector } from './registry.js'
import type { Tokens } from './tokens.js'
import { showAll, type Watchers } from './watchers.js'

/** What the methods of kontrol work on. */
interface Parts extends Pick<KontrolServerParts, 'registry' | 'access' | 'registrar'> {
  readonly watchers: Watchers
  /** Missing in a kontrol without keys. */
  readonly tokens: Pick<Tokens, 'issue'> | undefined
}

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

async function followWho(
  { registry, access }: Parts,
  asker: Asker,
  selector: Selector,
  who: unknown,
): Promise<Selector> {
  const candidates = await access.permitted('call', asker, registry.find(selector))
  const asked =
    candidates.find(({ methods }) => methods.includes('kite.who')) ?? candidates.find(({ methods }) => !methods.length)
  if (!asked) throw refusal('peerNotFound', `No kite that matches ${JSON.stringify(selector.query)} offers kite.who`)
  const answer = await (asked.owner instanceof Connection
    ? asked.owner.call('kite.who', [who])
    : registry.replicas?.askWho(asked, who))
  return new Selector(toQuery(isRecord(answer) && 'query' in answer ? answer.query : answer))
}

/** The methods by which kites find each other. Their names and shapes are those of Go's kontrol and kite.js. */
export function kontrolMethods(parts: Parts): object {
  const { registry, access, registrar, watchers, tokens } = parts
  return {
    getKites: method(
      { description: 'Lists the kites that match, and watches them if given a watchHandler' },
      async (ctx, request) => {
        const { query, who, watchHandler, watchCallback } = isRecord(request)
          ? request
          : ({} as Record<string, unknown>)
        const asker = askerOf(ctx)
        let selector = new Selector(toQuery(query ?? {}))
        if (who !== undefined && who !== null) selector = await followWho(parts, asker, selector, who)
        const show = async ({ info, url, methods }: Entry): Promise<object | undefined> => {
          if (!(await access.allows('see', asker, info))) return undefined
          const token =
            url && tokens && (await access.allows('call', asker, info)) && (await tokens.issue(asker, info).catch(noop))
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
        return watchers.add(CallContext.connectionOf(ctx), selector, show, handler as () => unknown)
      },
    ),

    cancelWatcher: method({ description: 'Ends a watch' }, (ctx, watcherID) => {
      watchers.cancel(CallContext.connectionOf(ctx), watcherID)
      return null
    }),

    syncKites: method({ description: 'Answers once every change so far has been sent' }, async (ctx, everywhere) => {
      if (everywhere) await registry.replicas?.spread()
      await watchers.flushed(CallContext.connectionOf(ctx))
      return null
    }),

    register: method({ description: 'Lists the caller under an address of its own' }, async (ctx, address) => {
      const { url, methods } = isRecord(address) ? address : { url: address, methods: undefined }
      const checked = toAddress(url)
      await registrar.register(CallContext.connectionOf(ctx), {
        url: checked,
        methods: methods ? toMethodNames(methods) : undefined,
      })
      await registry.replicas?.spread()
      return { url: checked, heartbeatInterval: 0 }
    }),
  }
}
