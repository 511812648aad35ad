import './ballast.js'
import type { WebSocket } from 'ws'
import { forwarder } from './contenders/bare.js'
import { obey } from './process.js'
import { loadRelease } from './release.js'
import { dial } from './sockets.js'

export type Kind = 'kitemesh' | 'release' | 'bare'

const load = (kind: Kind) => (kind === 'release' ? loadRelease() : import('kitemesh'))

const CHUNK = 64 * 1024
/** The bare sender keeps this many chunks in flight, and is told of each eighth that arrives. */
const WINDOW = 64
const chunk = Buffer.alloc(CHUNK, 7)

async function* chunks(count: number): AsyncGenerator<Buffer> {
  for (let n = 0; n < count; n++) yield chunk
}

function bareSender(socket: WebSocket): void {
  socket.on('message', (request: Buffer) => {
    request.copy(chunk, 0, 0, 4)
    for (let n = request.readUInt32BE(4); n > 0; n--) socket.send(chunk)
  })
}

function bareReader(socket: WebSocket): (count: number) => Promise<number> {
  const ask = (count: number): void => socket.send(Buffer.from(new Uint32Array([0, count]).buffer).swap32())
  return (count) =>
    new Promise((resolve) => {
      let [asked, got, bytes] = [WINDOW, 0, 0]
      socket.removeAllListeners('message').on('message', (data: Buffer) => {
        bytes += data.length
        if (++got === count) resolve(bytes)
        if (got % 8 || asked === count) return
        asked += 8
        ask(8)
      })
      ask(WINDOW)
    })
}

async function kiteReader(kind: Kind, url: string): Promise<(count: number) => Promise<number>> {
  const peer = new (await load(kind)).Kite(url).peer<{ chunks: typeof chunks }>({ name: 'source' })
  return async (count) => {
    let bytes = 0
    for await (const { length } of await peer.remote.chunks(count)) bytes += length
    return bytes
  }
}

let read: (count: number) => Promise<number>

const commands = {
  relay: async (kind: Kind) => (kind === 'bare' ? forwarder() : new (await load(kind)).Router().listen(0)),
  async source(kind: Kind, url: string) {
    if (kind === 'bare') await dial(`${url}/callee`, bareSender)
    else await new (await load(kind)).Kite({ url, name: 'source', methods: { chunks } }).ready()
  },
  async reader(kind: Kind, url: string) {
    read = kind === 'bare' ? (await dial(url, bareReader)).wired : await kiteReader(kind, url)
  },
  /** Megabytes a second. */
  async read(count: number) {
    const started = performance.now()
    if ((await read(count)) !== count * CHUNK) throw new Error('The stream came short')
    return (count * CHUNK) / 1000 / (performance.now() - started)
  },
}

export type StreamCommands = typeof commands

obey(commands)
