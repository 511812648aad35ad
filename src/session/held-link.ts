import type { LinkMessage } from '../link/link.js'
import { LINK_LIMIT, type Link, type LinkFault, type LinkReceiver, MAX_LINK_MESSAGE } from '../link/link.js'
import { noop, soon, withResolvers } from '../util/time.js'
import { limitOf } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'

/** Counted for each held message on top of its length, so that empty ones cannot pile up. */
const OVERHEAD = 256

/** A link during its handshake: messages are taken one at a time, and the rest are kept for whoever starts it next. */
export class HeldLink implements Link {
  #overflowed: (error: Error) => void
  #receiver: LinkReceiver | undefined
  #held: LinkMessage[] = []
  #room: number
  #failure: Error | undefined
  #full = false
  #wake = noop
  readonly #closed = withResolvers()

  constructor(
    readonly inner: Link,
    room: number,
    overflowed: (error: Error) => void,
  ) {
    this.#room = room
    this.#overflowed = overflowed
    inner.limit?.(MAX_LINK_MESSAGE)
    inner.start({
      message: (message) => (this.#receiver ? this.#receiver.message(message) : this.#hold(message)),
      alive: () => this.#receiver?.alive?.(),
      drain: () => {
        this.#full = false
        this.#receiver?.drain()
      },
      close: (error) => this.#ended(error),
    })
  }

  get name(): string {
    return this.inner.name
  }

  /** Resolves once the link has really closed. */
  get closed(): Promise<void> {
    return this.#closed.promise
  }

  /** The next message. Rejects once the link has closed and none is left. */
  async next(): Promise<LinkMessage> {
    while (!this.#held.length) {
      if (this.#failure) throw this.#failure
      await new Promise<void>((resolve) => {
        this.#wake = resolve
      })
    }
    return this.#held.shift() as LinkMessage
  }

  /** Throws if the link has closed. */
  check(): void {
    if (this.#failure) throw this.#failure
  }

  /** Closes the link, and makes `next` and `check` throw this error. */
  abort(error: Error, fault: LinkFault = 'dead'): void {
    this.#held = []
    this.#fail(error)
    this.inner.close(fault, limitOf(error) ? error.message : undefined)
  }

  start(receiver: LinkReceiver): void {
    soon(() => {
      const failure = this.#failure
      for (const message of this.#held.splice(0)) receiver.message(message)
      if (failure) receiver.close(failure)
      else {
        this.#receiver = receiver
        // These callbacks would keep the whole handshake in memory for as long as the link lives.
        this.#overflowed = this.#wake = noop
        if (!this.#full) receiver.drain()
      }
    })
  }

  send(message: LinkMessage): boolean {
    this.#full = !this.inner.send(message)
    return !this.#full
  }

  close(fault?: LinkFault, reason?: string): void {
    this.inner.close(fault, reason)
  }

  #ended(error: Error | undefined): void {
    this.#closed.resolve()
    this.#fail(error ?? new Error('the other end closed the link'))
    this.#receiver?.close(error)
  }

  #hold(message: LinkMessage): void {
    if (this.#failure) return
    this.#room -= message.length + OVERHEAD
    if (this.#room < 0 || message.length > MAX_LINK_MESSAGE) {
      const error = pastLimit(LINK_LIMIT, 'Too much was sent before the handshake ended', 'tooLarge')
      this.abort(error, 'tooLarge')
      this.#overflowed(error)
    } else this.#held.push(message)
    this.#wake()
  }

  #fail(error: Error): void {
    this.#failure ??= error
    this.#wake()
  }
}
