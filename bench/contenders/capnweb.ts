// capnweb over ws. The relay holds the callee's stub and returns its promise, which capnweb passes on.
import { newWebSocketRpcSession, RpcTarget } from 'capnweb'
import { WebSocket } from 'ws'
import type { Contender, Echo } from '../contender.js'
import { dial, listen } from '../sockets.js'

// It expects the global that Node has only from version 22.
Object.assign(globalThis, { WebSocket })

class Api extends RpcTarget {
  readonly #answer: (value: unknown) => unknown

  constructor(answer = (value: unknown): unknown => value) {
    super()
    this.#answer = answer
  }

  echo(value: unknown): unknown {
    return this.#answer(value)
  }
}

const connect = (socket: WebSocket, api = new Api()): { echo: Echo } =>
  newWebSocketRpcSession(socket as never, api) as never

async function client(url: string): Promise<Echo> {
  const { wired } = await dial(url, connect)
  return (value) => wired.echo(value)
}

let callee: { echo: Echo }

export default {
  direct: { serve: () => listen((socket) => connect(socket)), dial: client },
  relayed: {
    relay: () =>
      listen((socket, request) => {
        if (request.url === '/callee') callee = connect(socket)
        else connect(socket, new Api((value) => callee.echo(value)))
      }),
    callee: async (url) => void (await client(`${url}/callee`)),
    caller: client,
  },
} satisfies Contender
