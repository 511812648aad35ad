import { setTimeout as pause } from 'node:timers/promises'
import { Kite, Router } from 'kitemesh'
import { obey, settledHeap } from './process.js'

const CHUNK = 64 * 1024

const methods = {
  async *download(bytes: number): AsyncGenerator<Buffer> {
    for (let sent = 0; sent < bytes; sent += CHUNK) yield Buffer.alloc(CHUNK, sent / CHUNK)
  },
  report: (callback: (n: number) => void): void => void callback(1),
}

let kite: Kite
const remote = () => kite.peer<typeof methods>({ name: 'callee' }).remote

const commands = {
  router: () => new Router().listen(0),
  async join(url: string, name: string) {
    kite = new Kite({ url, name, methods })
    await kite.peer({ name: 'callee' }).tell('kite.ping')
  },
  /** The reader rests after each 1/4 MiB, so that the source could always run ahead. */
  async readSlowly(bytes: number) {
    let read = 0
    for await (const chunk of await remote().download(bytes)) {
      if (chunk[0] !== (read / CHUNK) % 256) throw new Error(`The chunk at ${read} is wrong`)
      read += chunk.length
      if (read % (4 * CHUNK) === 0) await pause(3)
    }
    return read
  },
  async passCallbacks(count: number) {
    const { report } = remote()
    let [made, heard] = [0, 0]
    const lane = async (): Promise<void> => {
      while (made++ < count)
        await report((n) => {
          heard += n
        })
    }
    await Promise.all(Array.from({ length: 256 }, lane))
    return heard
  },
  heap: settledHeap,
}

export type MemoryCommands = typeof commands

obey(commands)
