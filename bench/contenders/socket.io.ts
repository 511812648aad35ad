// socket.io over WebSocket only, with acknowledgements. The relay is a server that passes the event on.
import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { Server, type Socket } from 'socket.io'
import { io } from 'socket.io-client'
import type { Contender, Echo } from '../contender.js'

type Ack = (answer: unknown) => void
const echo = (value: unknown, ack: Ack): void => ack(value)

async function listen(accept: (socket: Socket) => void): Promise<string> {
  const http = createServer()
  const server = new Server(http, { transports: ['websocket'] })
  server.on('connection', accept)
  // Its advice on memory use.
  server.engine.on('connection', (raw) => Object.assign(raw, { request: null }))
  await once(http.listen(0, '127.0.0.1'), 'listening')
  return `ws://127.0.0.1:${(http.address() as AddressInfo).port}`
}

async function client(url: string, callee = false): Promise<Echo> {
  const socket = io(url, { transports: ['websocket'], forceNew: true, auth: { callee } }).on('echo', echo)
  await new Promise<void>((resolve) => socket.once('connect', resolve))
  return (value) => socket.emitWithAck('echo', value)
}

let callee: Socket

export default {
  direct: { serve: () => listen((socket) => socket.on('echo', echo)), dial: client },
  relayed: {
    relay: () =>
      listen((socket) => {
        if (socket.handshake.auth.callee) callee = socket
        else socket.on('echo', (value: unknown, ack: Ack) => callee.emit('echo', value, ack))
      }),
    callee: async (url) => void (await client(url, true)),
    caller: client,
  },
} satisfies Contender
