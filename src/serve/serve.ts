import { basename, resolve } from 'node:path'
import type { Kite, KiteOptions } from '../kite/api.js'
import { localSideOf } from '../kite/kite.js'
import { method } from '../kite/method.js'
import { collect } from '../methods/collect.js'
import { isRecord, messageOf } from '../wire/error.js'
import { readFolder } from './folder.js'
import { type MakeServer, runScript } from './script.js'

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

/** Scripts at once, of each. Further calls wait their turn. */
const SCRIPT_CONCURRENCY = 32

async function mount(kite: Kite, name: string, remote: Kite): Promise<void> {
  const forward = (target: string): unknown =>
    method(({ signal, deadline }, ...args) =>
      remote.tell(target, args, { signal, timeout: deadline ? Math.max(deadline - Date.now(), 1) : 0 }),
    )
  const expose = (): void => {
    const offered = localSideOf(remote).uplink.linked?.remoteMethods.filter((each) => !each.startsWith('kite.')) ?? []
    kite.expose({ [name]: Object.fromEntries(offered.map((target) => [target, forward(target)])) })
  }
  await remote.on('open', expose).ready()
}

export async function serveFolder(
  folder: string,
  { mount: mounts = {}, params = {}, ...options }: ServeOptions,
  make: Makers,
): Promise<Kite> {
  const items = await readFolder(folder)
  const clash = items.find(({ name }) => Object.hasOwn(mounts, name))
  if (clash) throw new Error(`"${clash.name}" is both a file and a mount. Rename one`)
  if (!items.length && !Object.keys(mounts).length)
    throw new Error(`${folder} holds no module and no executable file. For a script, run chmod +x`)
  const kite = make.kite({ ...options, name: options.name ?? basename(resolve(folder)), autoConnect: false })
  const { endpoint, uplink } = localSideOf(kite)
  const offer = (name: string, methods: object): void =>
    endpoint.offer(collect(methods, 'plain').filter((each) => each.name !== `${name}.plugin`))
  try {
    for (const item of items) {
      if (item.kind === 'module' && !item.plugin) offer(item.name, item.methods)
      if (item.kind !== 'script') continue
      const spec = {
        description: `Runs ${basename(item.path)}, and streams what it does`,
        params: [{ name: 'input' }],
        concurrency: SCRIPT_CONCURRENCY,
      }
      offer(item.name, { [item.name]: method(spec, (_, input) => runScript(item.path, input, make.server)) })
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
      offer(item.name, item.methods)
      if (isRecord(made) && made !== (kite as unknown)) offer(item.name, { [item.name]: made })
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
