// The native protocol, written from docs/protocol.md. It keeps to no limit that the router announces.

import { randomUUID } from 'node:crypto'
import type { Answer, Run } from '../run.js'
import type { Refusal } from '../tally.js'
import { kiteKey } from '../target.js'
import { codec, plain, record, type Value } from '../values.js'
import { type Caller, Client } from './client.js'
import type { Way } from './wire.js'

const Frame = { open: 1, accept: 2, refuse: 3, data: 4, part: 5, ack: 6, ping: 7, bye: 8 }
const Circuit = { open: 16, opened: 17, data: 18, close: 19 }
const Message = { call: 1, result: 2, error: 3, notice: 10 }
const HEADER = 9
/** The most payload in one frame. */
export const PART = 256 * 1024

const EMPTY = Buffer.alloc(0)
const CALL_OF_FIVE = Buffer.of(0x95, Message.call)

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
  methods?: string[]
}

export class NativeClient extends Client implements Caller {
  readonly id = randomUUID()
  #sent = 0
  #received = 0
  #parts: Buffer[] = []
  #batch: Buffer[] = []
  #batchBytes = 0

  /** Opens a session. The client is no longer `live` if that was refused. */
  static async logIn(run: Run, way: Way, hello: Hello = {}): Promise<NativeClient> {
    const client = await new NativeClient(run, way).opened()
    const { auth = plain(kiteKey(run.key())), name = 'stranger', methods = [] } = hello
    const kite = { id: client.id, name, environment: 'development', version: '1.0.0' }
    const open = record({ kite: plain(kite), methods: plain(methods), resumeWithin: plain(0), auth })
    void client.send(greeting(kite), false)
    await client.request(() => client.send(frame(Frame.open, 0, 0, open.packed()), true))
    return client
  }

  call(method: string, args: Value): Promise<Answer> {
    return this.request((id) =>
      this.#queue(Buffer.concat([CALL_OF_FIVE, codec.pack(id), codec.pack(method), codec.pack(0), args.packed()])),
    )
  }

  notify(notice: object): void {
    this.#queue(codec.pack([Message.notice, 0, notice]))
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

  /** Sends on a circuit, and heeds no `pause`. */
  relay(circuit: number, payload: Buffer): Promise<void> {
    return this.send(frame(Circuit.data, circuit, payload.length, payload), true)
  }

  /** Called when the router closes a circuit that was open. */
  onCircuitClose = (_error: Refusal | undefined): void => {}

  protected override read(data: Buffer): void {
    const kind = data[0] as number
    const payload = data.subarray(HEADER)
    if (kind === Frame.accept) this.settle(1, undefined)
    else if (kind === Frame.refuse || kind === Frame.bye) this.end(codec.unpack(payload))
    else if (kind === Frame.ping) this.#acknowledge()
    else if (kind === Frame.data || kind === Frame.part) this.#readRun(payload, kind === Frame.data)
    else if (kind >= Circuit.open && kind !== '{'.charCodeAt(0)) this.#readCircuits(data)
  }

  #queue(message: Buffer): void {
    if (this.#batchBytes + message.length > PART) this.#flush()
    if (this.#batch.push(message) === 1) queueMicrotask(() => this.#flush())
    this.#batchBytes += message.length
  }

  #flush(): void {
    const batch = this.#batch.splice(0)
    const bytes = batch.length === 1 ? (batch[0] as Buffer) : Buffer.concat(batch)
    this.#batchBytes = 0
    for (let at = 0; at < bytes.length; at += PART) {
      const kind = at + PART < bytes.length ? Frame.part : Frame.data
      void this.send(frame(kind, this.#sent++, this.#received, bytes.subarray(at, at + PART)), true)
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
      if (!this.settle(id, error ?? { message: 'a circuit closed with no reason' }, undefined, 'circuit'))
        this.onCircuitClose(error)
    }
  }
}
