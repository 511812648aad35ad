// birpc over ws, with msgpackr as its serialiser. It has no relay, so the relay is a server whose `echo` calls the callee's.
import { createBirpc } from 'birpc'
import { pack, unpack } from 'msgpackr'
import type { WebSocket } from 'ws'
import type { Contender, Echo } from '../contender.js'
import { dial, listen } from '../sockets.js'

const connect = (socket: WebSocket, echo: (value: unknown) => unknown = (value) => value): { echo: Echo } =>
  createBirpc<{ echo: Echo }>(
    { echo },
    {
      post: (data) => socket.send(data),
      on: (receive) => socket.on('message', receive),
      serialize: pack,
      deserialize: unpack,
    },
  )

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
        else connect(socket, (value) => callee.echo(value))
      }),
    callee: async (url) => void (await client(`${url}/callee`)),
    caller: client,
  },
} satisfies Contender
