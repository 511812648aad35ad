import { writeUint32 } from '../util/bytes.js'
import type { KiteError } from '../wire/error.js'
import { Ext, type Reference } from '../wire/extensions.js'
import { tooMany } from '../wire/limits.js'
import { cancelled, type Invocation } from './invocation.js'
import { MessageType } from './messages.js'
import type { Sender } from './sender.js'
import type { StreamFailed } from './stream-source.js'
import { StreamSource } from './stream-source.js'
import { StreamTurns } from './stream-turns.js'

/** The functions and streams that this end has passed, kept until the other end lets go of them. */
export class Exports {
  readonly functions = new Map<number, Reference>()
  readonly streams = new Map<number, StreamSource>()
  #turns: StreamTurns | undefined
  #lastId = 0

  constructor(
    readonly sender: Sender,
    readonly streamFailed: StreamFailed,
  ) {}

  add(references: Reference[], bytes: Uint8Array): number[] {
    const { limits } = this.sender
    const streams = references.filter(({ kind }) => kind === Ext.stream).length
    if (this.streams.size + streams > limits.streams) throw tooMany('streams', limits.streams)
    if (this.functions.size + references.length - streams > limits.callbacks)
      throw tooMany('callbacks', limits.callbacks)
    return references.map((reference) => {
      const id = this.#nextId()
      writeUint32(bytes, reference.offset, id)
      if (reference.kind === Ext.function) this.functions.set(id, reference)
      else this.streams.set(id, this.#source(id, reference))
      return id
    })
  }

  /** Ties the streams in a result to their call: its signal aborts if the reader leaves. */
  belongTo(invocation: Invocation, ids: number[]): void {
    for (const id of ids) {
      const stream = this.streams.get(id)
      if (!stream) continue
      stream.invocation = invocation
      invocation.streams++
    }
  }

  /** A call that never ran leaves its streams unread, fit for a retry. One that may have run ends them. */
  callFailed(ids: number[] | undefined, mayHaveRun: boolean): void {
    for (const id of ids ?? []) {
      if (!mayHaveRun) {
        this.functions.delete(id)
        this.streams.delete(id)
      } else if (this.streams.has(id)) {
        this.release(id)
        this.sender.error(MessageType.end, id, cancelled(), true)
      }
    }
  }

  release(id: number): void {
    if (!this.functions.delete(id)) this.streams.get(id)?.stop(cancelled())
  }

  /** The outbox has shrunk. */
  room(): void {
    this.#turns?.serve()
  }

  end(error: KiteError): void {
    this.functions.clear()
    for (const stream of [...this.streams.values()]) stream.stop(error)
    this.room()
  }

  #source(id: number, stream: Reference): StreamSource {
    this.#turns ??= new StreamTurns(this.sender)
    return new StreamSource(id, stream, this.sender, this.#turns, this.streamFailed, () => this.streams.delete(id))
  }

  #nextId(): number {
    do this.#lastId = (this.#lastId + 1) >>> 0
    while (this.functions.has(this.#lastId) || this.streams.has(this.#lastId))
    return this.#lastId
  }
}
