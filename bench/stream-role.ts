import { Kite, Router } from 'kitemesh'
import type { WebSocket } from 'ws'
import { forwarder } from './contenders/bare.js'
import { obey } from './process.js'
import { dial } from './sockets.js'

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

let read: (count: number) => Promise<number>

const commands = {
  relay: (bare: boolean) => (bare ? forwarder() : new Router().listen(0)),
  async source(bare: boolean, url: string) {
    await (bare ? dial(`${url}/callee`, bareSender) : new Kite({ url, name: 'source', methods: { chunks } }).ready())
  },
  async reader(bare: boolean, url: string) {
    const peer = bare ? undefined : new Kite(url).peer<{ chunks: typeof chunks }>({ name: 'source' })
    if (!peer) read = (await dial(url, bareReader)).wired
    else
      read = async (count) => {
        let bytes = 0
        for await (const { length } of await peer.remote.chunks(count)) bytes += length
        return bytes
      }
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
