import { randomUUID } from 'node:crypto'
import { connect, type Socket } from 'node:net'
import { WebSocket } from 'ws'
import type { Run } from '../run.js'
import { begin, type Exchange, refusalOf } from './http.js'

/** The ways to a router that carry whole messages. `sockjs` is SockJS over a WebSocket, and `xhr` is its polling. */
export type Way = 'ws' | 'tcp' | 'dnode' | 'sockjs' | 'xhr'

export interface Receiver {
  message(data: Buffer): void
  /** With no reason, the way has no place for one. */
  close(reason: string | undefined): void
}

/** Where a slice stands in its message. */
interface Place {
  binary: boolean
  first: boolean
  last: boolean
}

/** A link with no kite behind it. Text and bytes are both given as bytes. */
export interface Wire {
  /** Resolves when the link is open, or has failed. */
  opened: Promise<unknown>
  /** Sends these pieces as one message. Resolves when the system has taken it, or the link has failed. */
  send(pieces: Buffer[], binary: boolean): Promise<unknown>
  /** Sends all of a message but its end. */
  begin(data: Buffer): Promise<unknown>
  reading(on: boolean): void
  close(): void
}

/** A longer message is copied a slice at a time, as the link takes it. All at once it would stall every load. */
const SLICE = 640 * 1024

const sizeOf = (pieces: Buffer[]): number => pieces.reduce((sum, { length }) => sum + length, 0)

function slices(pieces: Buffer[]): Buffer[] {
  if (sizeOf(pieces) <= SLICE) return [Buffer.concat(pieces)]
  return pieces.flatMap((piece) =>
    Array.from({ length: Math.ceil(piece.length / SLICE) }, (_, n) => piece.subarray(n * SLICE, (n + 1) * SLICE)),
  )
}

/** Gives a `send` that writes each message whole before the next. */
function inOrder(write: (slice: Buffer, place: Place) => Promise<unknown>): Wire['send'] {
  let busy: Promise<unknown> | undefined
  const writeAll = async (all: Buffer[], binary: boolean): Promise<void> => {
    for (const [n, slice] of all.entries()) await write(slice, { binary, first: !n, last: n === all.length - 1 })
  }
  return (pieces, binary) => {
    const all = slices(pieces)
    if (!busy && all.length === 1) return writeAll(all, binary)
    const sent = (busy ?? Promise.resolve()).then(() => writeAll(all, binary))
    busy = sent
    return sent.then(() => {
      if (busy === sent) busy = undefined
    })
  }
}

const first = (emitter: Socket | WebSocket, event: string): Promise<unknown> =>
  new Promise((resolve) => emitter.once(event, resolve).once('close', resolve))

/** A TCP socket to one of the router's addresses. */
export function socketTo(run: Run, url: string): { socket: Socket; opened: Promise<unknown> } {
  const { hostname, port } = new URL(url)
  const free = run.own(() => socket.destroy())
  const socket = connect({ host: hostname, port: Number(port), noDelay: true })
  socket.on('error', () => {}).on('close', free)
  return { socket, opened: first(socket, 'connect') }
}

function lengthOf(size: number): Buffer {
  const prefix = Buffer.alloc(4)
  prefix.writeUInt32BE(size)
  return prefix
}

function streamWire(run: Run, way: 'tcp' | 'dnode', receiver: Receiver): Wire {
  const { socket, opened } = socketTo(run, run.target[way])
  const write = inOrder((slice) => new Promise((resolve) => socket.write(slice, resolve)))
  const lines = way === 'dnode'
  let held: Buffer = Buffer.alloc(0)
  socket.on('close', () => receiver.close(undefined))
  socket.on('data', (chunk) => {
    held = Buffer.concat([held, chunk])
    while (held.length >= 4) {
      const end = lines ? held.indexOf('\n') + 1 : 4 + held.readUInt32BE()
      if (!end || end > held.length) return
      receiver.message(held.subarray(lines ? 0 : 4, end))
      held = held.subarray(end)
    }
  })
  return {
    opened,
    send: (pieces) => write(lines ? [...pieces, Buffer.from('\n')] : [lengthOf(sizeOf(pieces)), ...pieces], true),
    begin: (data) => write(lines ? [data] : [lengthOf(data.length + 1), data], true),
    reading: (on) => (on ? socket.resume() : socket.pause()),
    close: () => socket.destroy(),
  }
}

function webSocketWire(run: Run, path: string, receiver: Receiver, dress?: typeof toSockJs): Wire {
  const free = run.own(() => socket.terminate())
  const socket = new WebSocket(new URL(path, run.target.ws), { perMessageDeflate: false })
  const opened = first(socket, 'open')
  let upgraded = false
  socket.on('open', () => {
    upgraded = true
  })
  socket.on('error', () => {}).on('message', (data: Buffer) => receiver.message(data))
  socket.on('close', (code, reason) => {
    free()
    receiver.close(upgraded ? String(reason) || `a WebSocket closed with code ${code} and no reason` : undefined)
  })
  const send = (data: Buffer, options: object): Promise<unknown> =>
    new Promise((resolve) => socket.send(data, options, resolve))
  return {
    opened,
    send: inOrder((slice, place) =>
      send(dress?.(slice, place) ?? slice, { binary: place.binary && !dress, fin: place.last }),
    ),
    begin: (data) => inOrder((slice) => send(slice, { binary: false, fin: false }))([data], false),
    reading: (on) => (on ? socket.resume() : socket.pause()),
    close: () => socket.terminate(),
  }
}

/** Text is ASCII here, so it can be cut anywhere. Bytes always fit one slice. */
function toSockJs(slice: Buffer, { binary, first, last }: Place): Buffer {
  const text = binary ? `=${slice.toString('base64')}` : JSON.stringify(String(slice)).slice(1, -1)
  return Buffer.from(`${first ? '["' : ''}${text}${last ? '"]' : ''}`)
}

/** Hands on the messages of a SockJS frame. Gives the reason if it is a close frame. */
function readSockJs(frame: string, receiver: Receiver): string | undefined {
  if (frame[0] === 'c') return String(JSON.parse(frame.slice(1))[1])
  if (frame[0] !== 'a') return undefined
  for (const text of JSON.parse(frame.slice(1)) as string[])
    receiver.message(text[0] === '=' ? Buffer.from(text.slice(1), 'base64') : Buffer.from(text))
  return undefined
}

function sockJsWire(run: Run, receiver: Receiver): Wire {
  let reason: string | undefined
  const frames: Receiver = {
    message(frame) {
      reason ??= readSockJs(String(frame), receiver)
    },
    close: (why) => receiver.close(reason ?? why),
  }
  return webSocketWire(run, `/kite/0/${randomUUID()}/websocket`, frames, toSockJs)
}

function pollingWire(run: Run, receiver: Receiver): Wire {
  const path = `/kite/0/${randomUUID()}`
  let ended = false
  let polling: Exchange | undefined
  const end = (reason: string | undefined): void => {
    if (!ended) receiver.close(reason)
    ended = true
  }
  const poll = async (): Promise<void> => {
    const again = !!polling
    polling = begin(run, `${path}/xhr`)
    polling.request.end()
    const reply = await polling.reply
    const reason = reply.status === 200 ? readSockJs(reply.body, receiver) : refusalOf(reply).message
    // A session that ends between two polls cannot say why, and the next poll starts another under its name.
    const forgotten = again && reply.body[0] === 'o'
    // The response to a send that was refused says more than the poll does.
    if (reason !== undefined || forgotten) void sending.then(() => end(reply.status ? reason : undefined))
    else if (!ended && !run.stopped) poll().catch((error) => end(error.message))
  }
  const opened = poll()
  let sending: Promise<unknown> = opened
  const send: Wire['send'] = (pieces, binary) => {
    sending = sending
      .then(async () => {
        if (ended) return
        const { request, reply: coming } = begin(run, `${path}/xhr_send`)
        const write = (bytes: Buffer, last: boolean): Promise<unknown> =>
          Promise.race([coming, new Promise((resolve) => (last ? request.end(bytes) : request.write(bytes, resolve)))])
        await inOrder((slice, place) => write(toSockJs(slice, place), place.last))(pieces, binary)
        const reply = await coming
        // A session that is gone has given its reason to the poll.
        if (reply.status && reply.status !== 204 && reply.status !== 404) end(refusalOf(reply).message)
      })
      .catch((error) => end(error.message))
    return sending
  }
  return {
    opened,
    send,
    begin: () => Promise.reject(new Error('A polling session takes only whole messages')),
    reading() {},
    // Cutting a poll is SockJS's only goodbye.
    close() {
      const between = !ended && !run.stopped && polling?.request.destroyed
      const request = between ? begin(run, `${path}/xhr`).request.end() : polling?.request
      ended = true
      if (request?.writableFinished) request.destroy()
      else request?.on('finish', () => request.destroy())
    },
  }
}

export function dial(run: Run, way: Way, receiver: Receiver): Wire {
  if (way === 'ws') return webSocketWire(run, '/', receiver)
  if (way === 'sockjs') return sockJsWire(run, receiver)
  return way === 'xhr' ? pollingWire(run, receiver) : streamWire(run, way, receiver)
}
