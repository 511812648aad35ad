// kite.js 1.0 over its default WebSocket. The relay calls the callee's connection, as a rope server does.
import { once } from 'node:events'
import { createRequire } from 'node:module'
import { type AddressInfo, Server } from 'node:net'
import type { Contender, Echo } from '../contender.js'

const { Kite, KiteServer } = createRequire(import.meta.url)('kite.js')

type Done = (error: unknown, result?: unknown) => void
interface Remote {
  tell(method: string, args: unknown[]): Promise<unknown>
}

const api = { echo: (value: unknown, done: Done) => done(null, value) }

async function listen(methods: object, accept: (remote: Remote) => void = () => {}): Promise<string> {
  // It can only bind every interface, so its server is steered to loopback.
  const bind = Server.prototype.listen as (port: number, host: string) => Server
  let http: Server | undefined
  Server.prototype.listen = function (this: Server) {
    http = bind.call(this, 0, '127.0.0.1')
    return http
  }
  const server = new KiteServer({ name: 'bench', auth: false, logLevel: 0, api: methods })
  server.listen(1)
  server.server.on('connection', ({ kite }: { kite: Remote }) => accept(kite))
  await once(http as Server, 'listening')
  return `ws://127.0.0.1:${((http as Server).address() as AddressInfo).port}`
}

async function client(url: string): Promise<Echo> {
  const kite = new Kite({ url, api, logLevel: 0, autoReconnect: false })
  await kite.ready()
  return (value) => kite.tell('echo', [value])
}

let callee: Remote

export default {
  cannot: ['bytes'],
  direct: { serve: () => listen(api), dial: client },
  relayed: {
    relay: () =>
      listen(
        {
          echo: (value: unknown, done: Done) => callee.tell('echo', [value]).then((result) => done(null, result), done),
        },
        (remote) => {
          // The callee connects first.
          callee ??= remote
        },
      ),
    callee: async (url) => void (await client(url)),
    caller: client,
  },
} satisfies Contender
