import { basename, resolve } from 'node:path'
import type { Context, Kite, KiteOptions } from '../kite/api.js'
import { fieldsOfCall } from '../kite/context.js'
import { partsOf } from '../kite/kite.js'
import { method } from '../kite/method.js'
import { collect } from '../methods/collect.js'
import { isRecord, KiteError, messageOf } from '../wire/error.js'
import { readFolder } from './folder.js'
import type { MakeServer } from './script.js'
import { scriptMethod } from './script-method.js'

/** The options of `serve`: those of a kite, whose `name` defaults to the folder's, and these. */
export interface ServeOptions extends KiteOptions {
  /** Other services to offer beside the local ones, by name: `{ legacy: 'dnode://localhost:5004' }`. */
  mount?: Record<string, string>
  /** Given to each module's `plugin(kite, params)`. */
  params?: Record<string, unknown>
}

interface Makers {
  kite(options: KiteOptions): Kite
  server: MakeServer
}

async function mount(kite: Kite, name: string, remote: Kite): Promise<void> {
  /** Why there is no connection may name the service's address, which is only for the log. */
  const withoutAddress = (error: KiteError, ctx: Context): never => {
    const { isLocal, type, mayHaveRun } = error
    if (!isLocal || (type !== 'disconnect' && remote.state === 'open')) throw error
    partsOf(kite).endpoint.settings.log(
      'error',
      `A call to the mount "${name}" failed`,
      error,
      false,
      fieldsOfCall(ctx),
    )
    throw new KiteError(`The service "${name}" cannot be reached`, { type, mayHaveRun })
  }
  const forward = (target: string): unknown =>
    method((ctx, ...args) => {
      const timeout = ctx.deadline ? Math.max(ctx.deadline - Date.now(), 1) : 0
      return remote.tell(target, args, { signal: ctx.signal, timeout }).catch((error) => withoutAddress(error, ctx))
    })
  const expose = (): void => {
    const offered = partsOf(remote).uplink.linked?.remoteMethods.filter((each) => !each.startsWith('kite.')) ?? []
    kite.expose({ [name]: Object.fromEntries(offered.map((target) => [target, forward(target)])) })
  }
  await remote.on('open', expose).ready()
}

export async function serveFolder(
  folder: string,
  { mount: mounts = {}, params = {}, ...options }: ServeOptions,
  make: Makers,
): Promise<Kite> {
  const { items, skipped } = await readFolder(folder)
  const clash = items.find(({ name }) => Object.hasOwn(mounts, name))
  if (clash) throw new Error(`"${clash.name}" is both a file and a mount. Rename one`)
  if (!items.length && !Object.keys(mounts).length)
    throw new Error([`${folder} holds no module and no program. For a script, run chmod +x`, ...skipped].join('. '))
  const kite = make.kite({ ...options, name: options.name ?? basename(resolve(folder)), autoConnect: false })
  const { endpoint, uplink } = partsOf(kite)
  for (const line of skipped) endpoint.settings.log('error', line)
  const offer = (name: string, methods: object): void =>
    endpoint.offer(collect({ [name]: methods }, 'plain').filter((each) => each.name !== `${name}.plugin`))
  try {
    for (const item of items) {
      if (item.kind === 'program') offer(item.name, scriptMethod(item.path, endpoint.settings, make.server))
      else if (!item.plugin) endpoint.offer(item.offers)
    }
    for (const [name, url] of Object.entries(mounts)) {
      const { logger, logLevel, timeout, tls, transports } = options
      const remote = make.kite({ url, register: false, logger, logLevel, timeout, tls, transports })
      uplink.on('stopped', () => uplink.closed && remote.close())
      await mount(kite, name, remote)
    }
    await kite.connect()
    // A plugin may call other services, so it runs once the kite is connected. Its module is offered when it is done.
    for (const item of items) {
      if (item.kind !== 'module' || !item.plugin) continue
      const made: unknown = await (async () => item.plugin?.(kite, params))().catch((cause) => {
        throw new Error(`The plugin of "${item.name}" failed: ${messageOf(cause)}`, { cause })
      })
      endpoint.offer(item.offers)
      if (isRecord(made) && made !== (kite as unknown)) offer(item.name, made)
    }
    // A round trip, so that kontrol has heard of every method by the time this resolves.
    await kite.tell('kite.ping')
    await kite.ready()
  } catch (error) {
    await kite.close()
    throw error
  }
  return kite
}
