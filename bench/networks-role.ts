// The ends of the cases in networks.ts. Each library serves the same three things, in its own usual way.

import { once } from 'node:events'
import { createServer } from 'node:http'
import type { AddressInfo } from 'node:net'
import { setTimeout as pause } from 'node:timers/promises'
import { newWebSocketRpcSession, RpcTarget } from 'capnweb'
import { Kite, Router } from 'kitemesh'
import { Server } from 'socket.io'
import { io } from 'socket.io-client'
import { WebSocket } from 'ws'
import { obey } from './process.js'
import { type Path, shaper } from './shaper.js'
import { dial, listen } from './sockets.js'

// capnweb expects the global that Node has only from version 22.
Object.assign(globalThis, { WebSocket })

export type Library = 'kitemesh' | 'capnweb' | 'socket.io'
type Kind = 'bytes' | 'numbers'
type Item = Uint8Array | number

const CHUNK = new Uint8Array(64 * 1024).fill(7)
/** socket.io has no streams. Its sender keeps this many chunks unacknowledged, as much as our first credit. */
const SOCKET_IO_WINDOW = 32

const sizeOf = (item: Item): number => (typeof item === 'number' ? 1 : item.length)

async function* items(kind: Kind): AsyncGenerator<Item> {
  for (let n = 0; ; n++) yield kind === 'bytes' ? CHUNK : n
}

let uploaded = 0
const methods = {
  ping: () => 'pong',
  items,
  async upload(stream: AsyncIterable<Item>) {
    for await (const item of stream) uploaded += sizeOf(item)
  },
}

class Api extends RpcTarget {
  items(kind: Kind): ReadableStream<Item> {
    let n = 0
    return new ReadableStream({ pull: (controller) => controller.enqueue(kind === 'bytes' ? CHUNK : n++) })
  }
  small(): string {
    return 'pong'
  }
}

const SERVERS: Record<Library, () => Promise<string>> = {
  kitemesh: () => new Router().listen(0),
  capnweb: () => listen((socket) => newWebSocketRpcSession(socket as never, new Api())),
  async 'socket.io'() {
    const http = createServer()
    new Server(http, { transports: ['websocket'] }).on('connection', (socket) => {
      const send = (): unknown => socket.emit('chunk', CHUNK, send)
      socket.on('ping', (ack) => ack('pong')).on('items', () => Array.from({ length: SOCKET_IO_WINDOW }, send))
    })
    await once(http.listen(0, '127.0.0.1'), 'listening')
    return `ws://127.0.0.1:${(http.address() as AddressInfo).port}`
  },
}

export interface Load {
  kind: Kind
  streams?: number
  /** The small call goes to another kite than the streams. */
  apart?: boolean
  upload?: boolean
}

interface Client {
  ping(): Promise<unknown>
  /** Runs for ever, and counts what arrives. */
  stream(count: (item: Item) => void): Promise<void>
}

const CLIENTS: Record<Library, (url: string, load: Load) => Promise<Client>> = {
  async kitemesh(url, { kind, apart, upload }) {
    const kite = new Kite(url)
    const [source, other] = ['source', apart ? 'other' : 'source'].map((name) => kite.peer<typeof methods>({ name }))
    return {
      ping: async () => other?.remote.ping(),
      async stream(count) {
        if (upload) await source?.tell('upload', [items(kind)], { timeout: 0 })
        else for await (const item of (await source?.remote.items(kind)) ?? []) count(item)
      },
    }
  },
  async capnweb(url, { kind }) {
    const { wired } = await dial(url, (socket) => newWebSocketRpcSession<Api>(socket as never))
    return {
      ping: async () => wired.small(),
      async stream(count) {
        for await (const item of (await wired.items(kind)) as unknown as AsyncIterable<Item>) count(item)
      },
    }
  },
  async 'socket.io'(url) {
    const socket = io(url, { transports: ['websocket'] })
    return {
      ping: () => socket.emitWithAck('ping'),
      async stream(count) {
        socket.emit('items').on('chunk', (chunk: Uint8Array, ack: () => void) => {
          count(chunk)
          ack()
        })
      },
    }
  },
}

let client: Client
let downloaded = 0

const commands = {
  serve: (library: Library) => SERVERS[library](),
  async callees(url: string): Promise<void> {
    for (const name of ['source', 'other']) await new Kite({ url, name, methods }).ready()
  },
  shape: async (url: string, path: Path) => (await shaper(url, path)).url,
  async start(library: Library, url: string, load: Load): Promise<void> {
    const count = (item: Item): void => {
      downloaded += sizeOf(item)
    }
    client = await CLIENTS[library](url, load)
    await client.ping()
    for (let n = 0; n < (load.streams ?? 1); n++) client.stream(count).catch((error) => console.error(error.message))
  },
  moved: () => downloaded + uploaded,
  /** The times of small calls, one after another. One that takes `most` ms counts as that. */
  async pings(ms: number, most: number): Promise<number[]> {
    const times: number[] = []
    for (const end = performance.now() + ms; performance.now() < end; await pause(37)) {
      const sent = performance.now()
      await Promise.race([client.ping().catch(() => pause(most)), pause(most)])
      times.push(Math.min(performance.now() - sent, most))
    }
    return times
  },
  /** Milliseconds from `new Kite` to a result, and of the first call to another kite after that. */
  async firstCalls(url: string): Promise<number[]> {
    const time = async (call: () => Promise<unknown>): Promise<number> => {
      const started = performance.now()
      await call()
      return performance.now() - started
    }
    let kite: Kite
    const first = await time(() => {
      kite = new Kite(url)
      return kite.peer({ name: 'source' }).tell('ping')
    })
    return [first, await time(() => kite.peer({ name: 'other' }).tell('ping'))]
  },
}

export type NetworksCommands = typeof commands

obey(commands)
