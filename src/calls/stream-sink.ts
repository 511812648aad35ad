import { type KiteError, malformed } from '../wire/error.js'

/** The credit that a reader keeps open. */
const WINDOW_BYTES = 2 * 1024 * 1024
const WINDOW_ITEMS = 1024

interface PendingRead {
  /** Held so that a stream is not collected, and so released, while someone waits for an item of it. */
  stream: object
  resolve(step: IteratorResult<unknown>): void
  reject(error: KiteError): void
}

/** The receiving end of a stream. It grants credit as the application reads, and does no I/O itself. */
export class StreamSink {
  /** Called when the stream is over for the sender. */
  onEnd: (() => void) | undefined
  #queue: { item: unknown; size: number; weight: number }[] = []
  #reads: PendingRead[] = []
  #outcome: 'flowing' | 'done' | KiteError = 'flowing'
  /** Credit that the sender has, and credit that is due to it. */
  #bytes = 0
  #items = 0
  #dueBytes = WINDOW_BYTES
  #dueItems = WINDOW_ITEMS

  constructor(readonly grant: (bytes: number, items: number) => void) {}

  /** About how much memory the unread items take. */
  get weight(): number {
    return this.#queue.reduce((sum, { weight }) => sum + weight, 0)
  }

  push(item: unknown, size: number, weight: number): void {
    if (this.#bytes <= 0 || this.#items <= 0) throw malformed('a stream item came without credit')
    this.#bytes -= size
    this.#items--
    this.#queue.push({ item, size, weight })
    this.#serve()
  }

  /** Items that have arrived are still read first, unless `discard` is set. */
  end(error: KiteError | undefined, discard = false): void {
    if (discard) this.#queue = []
    if (this.#outcome === 'flowing' || discard) this.#outcome = error ?? 'done'
    this.onEnd?.()
    this.#serve()
  }

  read(stream: object): Promise<IteratorResult<unknown>> {
    return new Promise((resolve, reject) => {
      this.#reads.push({ stream, resolve, reject })
      this.#serve()
    })
  }

  #serve(): void {
    while (this.#reads.length && (this.#queue.length || this.#outcome !== 'flowing')) {
      const read = this.#reads.shift() as PendingRead
      const next = this.#queue.shift()
      if (next) {
        this.#dueBytes += next.size
        this.#dueItems++
        read.resolve({ done: false, value: next.item })
      } else if (typeof this.#outcome === 'string') read.resolve({ done: true, value: undefined })
      else {
        read.reject(this.#outcome)
        this.#outcome = 'done'
      }
    }
    if (this.#outcome !== 'flowing' || (this.#dueBytes < WINDOW_BYTES / 4 && this.#dueItems < WINDOW_ITEMS / 4)) return
    this.#bytes += this.#dueBytes
    this.#items += this.#dueItems
    this.grant(this.#dueBytes, this.#dueItems)
    this.#dueBytes = this.#dueItems = 0
  }
}
