// The limit: ws and msgpackr with batching, and no RPC at all. Answers come in order, so nothing has an id.
import { pack, unpack } from 'msgpackr'
import type { WebSocket } from 'ws'
import { bareCaller } from '../bare-caller.js'
import type { Contender, Echo } from '../contender.js'
import { dial, listen } from '../sockets.js'

/** A message is four bytes for the forwarder, then a list of values. */
function reply(socket: WebSocket): void {
  socket.on('message', (data: Buffer) =>
    socket.send(Buffer.concat([data.subarray(0, 4), pack(unpack(data.subarray(4)))])),
  )
}

const client = async (url: string): Promise<Echo> =>
  (
    await dial(url, (socket) =>
      bareCaller(
        (bytes) => socket.send(bytes),
        (receive) => socket.on('message', receive),
      ),
    )
  ).wired

/** Passes messages between each caller and the callee, by the caller's number in their first four bytes. */
export function forwarder(): Promise<string> {
  const callers: WebSocket[] = []
  let callee: WebSocket
  return listen((socket, request) => {
    const number = callers.push(socket) - 1
    if (request.url === '/callee')
      callee = socket.on('message', (data: Buffer) => callers[data.readUInt32BE()]?.send(data))
    else socket.on('message', (data: Buffer) => data.writeUInt32BE(number) && callee.send(data))
  })
}

export default {
  kind: 'limit',
  direct: { serve: () => listen(reply), dial: client },
  relayed: { relay: forwarder, callee: async (url) => void (await dial(`${url}/callee`, reply)), caller: client },
} satisfies Contender
