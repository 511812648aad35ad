import { Socket } from 'node:net'
import type { Readable, Writable } from 'node:stream'
import { HIGH_WATER, type Link, type LinkFault, type LinkReceiver } from '../../src/link/link.js'
import { copy, toBytes } from '../../src/util/bytes.js'
import { soon } from '../../src/util/time.js'
import { alreadyClosed, destroyWhenStalled } from '../closing.js'
import { Deframer, PREFIX } from '../framing.js'
import { explain } from '../socket-errors.js'

/** How messages are marked off in a byte stream. */
export interface Framing {
  /** Gives what to write for one message. */
  frame(message: Uint8Array): Uint8Array[]
  reader(deliver: (message: Uint8Array) => void): {
    limit: number
    readonly heldBytes: number
    push(chunk: Uint8Array): void
  }
}

/** Below this, copying a message behind its prefix is cheaper than a second write. */
const COPY_BELOW = 4096

const LENGTH_PREFIXED: Framing = {
  frame(message) {
    const copied = message.length < COPY_BELOW
    const head = Buffer.allocUnsafe(PREFIX + (copied ? message.length : 0))
    head.writeUInt32BE(message.length)
    if (copied) head.set(message, PREFIX)
    return copied ? [head] : [head, message]
  },
  reader: (deliver) => new Deframer(deliver),
}

function checkCarriesBytes(input: Readable, output: Writable): void {
  if (input.destroyed || input.readableEnded || output.destroyed || output.writableEnded) throw alreadyClosed('stream')
  if (typeof input.read !== 'function' || input.readable === false || output.writable === false)
    throw new TypeError('This stream goes only one way. Join two with Duplex.from({ readable, writable })')
  if (input.readableObjectMode || output.writableObjectMode)
    throw new TypeError('This stream is in object mode. A transport carries bytes: make it without objectMode')
  if (input.readableEncoding)
    throw new TypeError('This stream gives text. A transport needs its bytes: do not call setEncoding')
}

/** A link over Node streams: a duplex given twice, or the two pipes of a process. */
export class StreamLink implements Link {
  readonly #input: Readable
  readonly #output: Writable
  readonly #framing: Framing
  readonly #reader: ReturnType<Framing['reader']>
  #receiver: LinkReceiver | undefined
  #state: 'open' | 'closing' | 'closed' = 'open'
  #error: Error | undefined
  #cancelDestroy: (() => void) | undefined

  constructor(
    readonly name: string,
    input: Readable,
    output: Writable,
    framing = LENGTH_PREFIXED,
  ) {
    checkCarriesBytes(input, output)
    this.#input = input
    this.#output = output
    this.#framing = framing
    this.#reader = framing.reader((message) => this.#receiver?.message(message))
    for (const stream of new Set([input, output])) stream.on('error', (error) => this.#destroy(explain(error)))
    // With nothing left to write, there is no need for the system call and the timer of an orderly end.
    const done = (): boolean => input instanceof Socket && input === output && !input.writableLength
    const end = (): void => (done() ? this.#destroy() : this.close())
    input.on('end', end).on('close', () => this.#destroy())
    output.on('finish', () => input.readableEnded && this.#destroy())
  }

  get heldBytes(): number {
    return this.#output.writableLength + this.#reader.heldBytes
  }

  get peerAddress(): string | undefined {
    return (this.#input as Partial<Socket>).remoteAddress
  }

  pause(held: boolean): void {
    if (held) this.#input.pause()
    else this.#input.resume()
  }

  start(receiver: LinkReceiver): void {
    if (this.#state === 'closed') soon(() => receiver.close(this.#error))
    else {
      this.#receiver = receiver
      // Streams joined within one process deliver during the write. A link must not, so there it waits a tick.
      const deferred = !(this.#input instanceof Socket)
      this.#input.on('data', (chunk: Uint8Array) => {
        if (!deferred) return this.#read(chunk)
        const own = copy(chunk)
        soon(() => this.#read(own))
      })
      this.#input.resume()
    }
  }

  send(message: Uint8Array | string): boolean {
    const output = this.#output
    if (this.#state !== 'open') return false
    const room = output.writableLength + message.length < HIGH_WATER
    const [head, body] = this.#framing.frame(toBytes(message))
    const written = room ? undefined : (): void => void (output.writableLength < HIGH_WATER && this.#receiver?.drain())
    if (body) {
      output.cork()
      output.write(head)
      output.write(body, written)
      output.uncork()
    } else output.write(head, written)
    return room
  }

  close(fault?: LinkFault): void {
    if (fault === 'dead' || (this.#output.writableFinished && this.#input.readableEnded)) this.#destroy()
    if (this.#state !== 'open') return
    this.#state = 'closing'
    this.#output.end()
    this.#cancelDestroy = destroyWhenStalled(
      () => this.#output.writableLength,
      () => this.#destroy(),
    )
  }

  limit(bytes: number): void {
    this.#reader.limit = bytes
  }

  #read(chunk: Uint8Array): void {
    try {
      const before = this.#reader.heldBytes
      this.#reader.push(chunk)
      this.#receiver?.alive?.(Math.max(this.#reader.heldBytes - before, 0))
    } catch (error) {
      this.#destroy(error as Error)
    }
  }

  #destroy(error?: Error): void {
    const receiver = this.#receiver
    if (this.#state === 'closed') return
    this.#state = 'closed'
    this.#error = error
    this.#cancelDestroy?.()
    this.#input.destroy()
    this.#output.destroy()
    soon(() => {
      this.#receiver = undefined
      receiver?.close(error)
    })
  }
}
