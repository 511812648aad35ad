import type { KiteError } from '../wire/error.js'
import { discard, discardStream, iterate } from './discard.js'
import type { Invocation } from './invocation.js'
import { Message } from './messages.js'
import type { Sender } from './sender.js'

/** A stream pauses while this much waits to be sent, so that small calls never queue behind more of it. */
const MAX_BACKLOG = 128 * 1024
/** A chunk of bytes too large for one message goes in pieces of at most this size. */
const PIECE = 256 * 1024
/** Room for the message around a piece. */
const ENVELOPE = 32

/** A generator or stream that has an item ready gives it within this many promise ticks. */
const LINGER_TICKS = 10

/** The sending end of a stream. It reads nothing from its source until the receiver grants credit. */
export class StreamSource {
  /** The call whose result this is. */
  invocation: Invocation | undefined
  #iterator: AsyncIterator<unknown> | undefined
  #state: 'unread' | 'flowing' | 'ended' = 'unread'
  #bytes = 0
  #items = 0
  #wake: (() => void) | undefined

  constructor(
    readonly id: number,
    readonly source: object,
    readonly sender: Sender,
    readonly exposeStacks: boolean,
    readonly onEnd: () => void,
  ) {}

  grant(bytes: number, items: number): void {
    this.#bytes += bytes
    this.#items += items
    if (this.#state === 'unread') {
      this.#state = 'flowing'
      void this.#pump()
    } else this.wake()
  }

  wake(): void {
    if (this.#wake && !this.#blocked) {
      this.#wake()
      this.#wake = undefined
    }
  }

  stop(reason: KiteError): void {
    this.invocation?.abandon(reason)
    discardStream(this.source, this.#iterator)
    this.#finish()
  }

  get #blocked(): boolean {
    if (this.#state !== 'flowing') return false
    const { sender } = this
    return this.#bytes <= 0 || this.#items <= 0 || sender.session.outbox.backlog > MAX_BACKLOG || sender.congested
  }

  async #pump(): Promise<void> {
    const { sender, id } = this
    const largest = sender.limits.messageBytes - ENVELOPE
    let rest: Uint8Array | undefined
    try {
      this.#iterator = iterate(this.source)
      for (;;) {
        while (this.#blocked)
          await new Promise<void>((resolve) => {
            this.#wake = resolve
          })
        if (this.#state !== 'flowing') return
        const step: IteratorResult<unknown> = rest ? { value: rest } : await this.#iterator.next()
        if (this.#state !== 'flowing') return discard(step.value)
        if (step.done) break
        let item = step.value
        if (item instanceof Uint8Array && (rest || item.length > largest)) {
          const size = Math.max(Math.min(PIECE, largest), 1)
          rest = item.length > size ? item.subarray(size) : undefined
          item = item.subarray(0, size)
        }
        sender.value(Message.item, id, item, 'stream item')
        sender.session.linger = LINGER_TICKS
        this.#bytes -= sender.size
        this.#items--
      }
      sender.control(Message.end, id, null)
    } catch (thrown) {
      if (this.#state !== 'flowing') return
      if (this.invocation) this.invocation.failed = true
      sender.error(Message.end, id, thrown, true, this.exposeStacks)
      discardStream(this.source, this.#iterator)
    }
    this.#finish()
  }

  #finish(): void {
    if (this.#state === 'ended') return
    this.#state = 'ended'
    this.wake()
    this.onEnd()
    this.invocation?.streamEnded()
  }
}
