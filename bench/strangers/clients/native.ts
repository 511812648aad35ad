// The native protocol, written from docs/protocol.md. It keeps to no limit that the router announces.

import { randomUUID } from 'node:crypto'
import type { Answer, Run } from '../run.js'
import type { Refusal } from '../tally.js'
import { kiteKey } from '../target.js'
import { codec, plain, record, type Value } from '../values.js'
import { type Caller, Client } from './client.js'
import type { Way } from './wire.js'

const Frame = { open: 1, accept: 2, refuse: 3, data: 4, part: 5, ack: 6, ping: 7, bye: 8 }
const Circuit = { open: 16, opened: 17, close: 19 }
const Message = { call: 1, result: 2, error: 3 }
const HEADER = 9
/** The most payload in one frame. */
export const PART = 256 * 1024

const EMPTY = Buffer.alloc(0)

/** All of a call that comes before its arguments. It has no timeout. */
function callHead(id: number, method: string): Buffer {
  const head = Buffer.allocUnsafe(9 + method.length)
  head.set([0x95, Message.call, 0xce])
  head.writeUInt32BE(id, 3)
  head[7] = 0xa0 + head.write(method, 8, 'latin1')
  head[head.length - 1] = 0
  return head
}

function frame(kind: number, first: number, second: number, payload: Buffer = EMPTY): Buffer {
  const header = Buffer.alloc(HEADER, kind)
  header.writeUInt32BE(first, 1)
  header.writeUInt32BE(second, 5)
  return Buffer.concat([header, payload])
}

const greeting = (kite: object): Buffer =>
  Buffer.from(
    JSON.stringify({
      method: 'kite.ping',
      arguments: [{ kite, withArgs: [], responseCallback: '[Function]', mesh: { versions: [1], rank: 0 } }],
      callbacks: { 0: ['0', 'responseCallback'] },
      links: [],
    }),
  )

export interface Hello {
  /** Default: the kite.key of the load's user. */
  auth?: Value
  name?: string
}

export class NativeClient extends Client implements Caller {
  readonly id = randomUUID()
  #sent = 0
  #received = 0
  #parts: Buffer[] = []
  #batch: Buffer[] = []
  #batchBytes = 0
  /** Set while a long message goes out, a part at a time. */
  #streaming: Promise<void> | undefined

  /** Opens a session. The client is no longer `live` if that was refused. */
  static async logIn(run: Run, way: Way, hello: Hello = {}): Promise<NativeClient> {
    const client = await new NativeClient(run, way).opened()
    await client.open(hello)
    return client
  }

  /** Sends the greeting and the handshake. */
  open(hello: Hello): Promise<Answer> {
    const { auth = plain(kiteKey(this.run.key())), name = 'stranger' } = hello
    const kite = { id: this.id, name, environment: 'development', version: '1.0.0' }
    const open = record({ kite: plain(kite), methods: plain([]), resumeWithin: plain(0), auth })
    void this.send(greeting(kite), false)
    return this.request(() => this.send(frame(Frame.open, 0, 0, open.packed()), true))
  }

  call(method: string, args: Value): Promise<Answer> {
    return this.request((id) => this.#queue(callHead(id, method), args.packed()))
  }

  /** Sends one more part of a run that never ends. */
  part(payload: Buffer): Promise<void> {
    return this.send(frame(Frame.part, this.#sent++, this.#received, payload), true)
  }

  /** Asks for a circuit to a kite. The value of the answer is its number. */
  openCircuit(to: string): Promise<Answer> {
    const payload = codec.pack({ to })
    return this.request((id) => this.send(frame(Circuit.open, 2 * id + 1, payload.length, payload), true))
  }

  protected override read(data: Buffer): void {
    const kind = data[0] as number
    const payload = data.subarray(HEADER)
    if (kind === Frame.accept) this.settle(1, undefined)
    else if (kind === Frame.refuse || kind === Frame.bye) this.end(codec.unpack(payload))
    else if (kind === Frame.ping) this.#acknowledge()
    else if (kind === Frame.data || kind === Frame.part) this.#readRun(payload, kind === Frame.data)
    else if (kind >= Circuit.open && kind !== '{'.charCodeAt(0)) this.#readCircuits(data)
  }

  #queue(head: Buffer, body: Buffer): void {
    if (this.#batchBytes + head.length + body.length > PART) this.#flush()
    if (this.#batch.push(head, body) === 2) queueMicrotask(() => this.#flush())
    this.#batchBytes += head.length + body.length
  }

  #flush(): void {
    const [batch, size] = [this.#batch.splice(0), this.#batchBytes]
    this.#batchBytes = 0
    if (!size) return
    const sent = this.#streaming ? this.#streaming.then(() => this.#write(batch, size)) : this.#write(batch, size)
    if (size <= PART && !this.#streaming) return
    this.#streaming = sent
    void sent.then(() => {
      if (this.#streaming === sent) this.#streaming = undefined
    })
  }

  async #write(batch: Buffer[], size: number): Promise<void> {
    const last = batch.at(-1) as Buffer
    const before = size - last.length
    for (let at = 0; at < size && this.live; at += PART) {
      const fromLast = at >= before && last.subarray(at - before, at - before + PART)
      const payload = fromLast || Buffer.concat(batch, Math.min(size, at + PART)).subarray(at)
      await this.send(frame(at + PART < size ? Frame.part : Frame.data, this.#sent++, this.#received, payload), true)
    }
  }

  #acknowledge(): void {
    void this.send(frame(Frame.ack, this.#sent, this.#received), true)
  }

  #readRun(payload: Buffer, last: boolean): void {
    this.#received++
    this.#acknowledge()
    this.#parts.push(payload)
    if (!last) return
    for (const message of codec.unpackMultiple(Buffer.concat(this.#parts.splice(0))) as unknown[]) {
      const [type, id, value] = Array.isArray(message) ? message : []
      if (type === Message.result) this.settle(id, undefined, value)
      else if (type === Message.error) this.settle(id, value)
    }
  }

  #readCircuits(data: Buffer): void {
    for (let at = 0; at < data.length; ) {
      const [kind, circuit, size] = [data[at], data.readUInt32BE(at + 1), data.readUInt32BE(at + 5)]
      const payload = data.subarray(at + HEADER, at + HEADER + size)
      const id = (circuit - 1) / 2
      at += HEADER + size
      if (kind === Circuit.opened) this.settle(id, undefined, circuit)
      if (kind !== Circuit.close) continue
      const error: Refusal | undefined = size ? codec.unpack(payload) : undefined
      this.settle(id, error ?? { message: 'a circuit closed with no reason' })
    }
  }
}
