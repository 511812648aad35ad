import { once } from 'node:events'
import { type AddressInfo, connect, createServer, type Socket } from 'node:net'

export interface Path {
  /** Milliseconds, there and back. */
  roundTrip: number
  /** Bytes a second, each way. */
  rate?: number
}

/** A slow path hands on pieces of this many milliseconds, as packets would come. */
const PIECE_MS = 4
const MIN_HELD = 16 * 1024

/** One direction. It holds about one bandwidth-delay product beside what is under way, and then stops reading. */
function shape(from: Socket, to: Socket, { roundTrip, rate = Infinity }: Path): void {
  const queue: { at: number; piece: Buffer | undefined }[] = []
  const pieceBytes = Math.max((rate * PIECE_MS) / 1000, 256)
  const heldMs = Math.max(roundTrip, (1000 * MIN_HELD) / rate)
  let [freeAt, timer] = [0, undefined as NodeJS.Timeout | undefined]
  const pace = (): void => {
    if (freeAt - performance.now() > heldMs || to.writableNeedDrain) from.pause()
    else from.resume()
  }
  const deliver = (): void => {
    const due = queue.findIndex(({ at }) => at > performance.now())
    for (const { piece } of queue.splice(0, due < 0 ? queue.length : due))
      if (piece) to.write(piece)
      else to.end()
    timer = queue[0] && setTimeout(deliver, queue[0].at - performance.now())
    pace()
  }
  const push = (piece: Buffer | undefined): void => {
    freeAt = Math.max(freeAt, performance.now()) + (1000 * (piece?.length ?? 0)) / rate
    queue.push({ at: freeAt + roundTrip / 2, piece })
    timer ??= setTimeout(deliver, roundTrip / 2)
  }
  from.on('error', () => {}).on('close', () => to.destroyed || push(undefined))
  from.on('data', (chunk: Buffer) => {
    for (let at = 0; at < chunk.length; at += pieceBytes) push(chunk.subarray(at, at + pieceBytes))
    pace()
  })
  to.on('drain', pace).on('close', () => {
    clearTimeout(timer)
    queue.length = 0
    from.resume()
  })
}

/** A TCP proxy on loopback that delays and limits each of its connections. TCP's own handshake is not delayed. */
export async function shaper(target: string, path: Path): Promise<{ url: string; cut(): void; close(): void }> {
  const sockets = new Set<Socket>()
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: '127.0.0.1', port: Number(new URL(target).port), noDelay: true })
    for (const socket of [client, upstream]) sockets.add(socket.on('close', () => sockets.delete(socket)))
    shape(client, upstream, path)
    shape(upstream, client, path)
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  const cut = (): void => {
    for (const socket of sockets) socket.destroy()
  }
  return {
    url: target.replace(/:\d+/, `:${(server.address() as AddressInfo).port}`),
    cut,
    close() {
      server.close()
      cut()
    },
  }
}
