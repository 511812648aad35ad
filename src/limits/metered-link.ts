import type { Connection } from '../connection/connection.js'
import type { Link, LinkFault, LinkMessage, LinkReceiver } from '../link/link.js'
import { HIGH_WATER } from '../link/link.js'
import type { PendingClient } from '../link/site.js'
import { Queue } from '../util/queue.js'
import { soon } from '../util/time.js'
import type { KiteError } from '../wire/error.js'
import { GROWTH_BEFORE_LOGIN } from '../wire/weight.js'
import type { Account } from './account.js'
import type { Evictable, MemoryCap } from './memory-cap.js'
import type { Turns } from './turns.js'

/** About what a socket takes, with its parser and its handshake. */
const SOCKET_BYTES = 12 * 1024

/** Counted for each message that waits, so that empty ones cannot pile up. */
const MESSAGE_BYTES = 128

/** The socket is not read while this much waits for its user's turn. */
const MAX_WAITING = 64 * 1024

/** Enough for a greeting and a handshake with credentials. A link that sends more before login is doing something else too. */
const LOGIN_BYTES = 8 * 1024

/** A link at a listener. It hands on messages in its user's turns, and is counted under a cap on memory. */
export class MeteredLink implements Link, Evictable, PendingClient {
  /** The account of the client's network address until it has logged in, and then that of its user. */
  account: Account
  readonly #inner: Link
  readonly #onClose: (error: Error | undefined) => void
  #memory: MemoryCap
  #receiver: LinkReceiver | undefined
  /** Set once it has logged in. */
  #connection: Pick<Connection, 'close'> | undefined
  /** Messages that wait for a turn and, last, what reports the end of the link. */
  readonly #waiting = new Queue<LinkMessage | (() => void)>()
  #waitingBytes = 0
  #paused = false
  #held = false
  #bytesBeforeLogin = SOCKET_BYTES
  #evicted: Error | undefined
  /** Used in place of its account's turns until it has logged in, or has sent `LOGIN_BYTES`. */
  #loginTurns: Turns | undefined
  #receivedBytes = 0

  constructor(inner: Link, account: Account, memory: MemoryCap, onClose: (error: Error | undefined) => void) {
    this.#inner = inner
    this.account = account
    this.#memory = memory
    this.#onClose = onClose
  }

  get name(): string {
    return this.#inner.name
  }

  get peerAddress(): string | undefined {
    return this.#inner.peerAddress
  }

  /** The most that the messages of its handshake may so far have decoded to. */
  get bytesBeforeLogin(): number {
    return this.#bytesBeforeLogin
  }

  get heldBytes(): number {
    return (this.#inner.heldBytes ?? 0) + this.#waitingBytes + this.#bytesBeforeLogin
  }

  get greeted(): boolean {
    return this.#receivedBytes > 0
  }

  /** Charges it to its address until `loggedIn`. `turns` are those of that address's logins. */
  awaitLogin(address: Account, turns: Turns): void {
    this.account = address
    this.#loginTurns = turns
  }

  loggedIn(connection: Pick<Connection, 'close'>, account: Account, memory: MemoryCap): void {
    this.#connection = connection
    this.account = account
    this.#memory = memory
    this.#bytesBeforeLogin = 0
    this.#loginTurns = undefined
    memory.add(this)
  }

  /** Keeps its messages, counted as any that wait, until the function that this gives is called. */
  hold(): () => void {
    this.#held = true
    return () => {
      this.#held = false
      if (this.#waiting.size) this.#waitForTurn()
    }
  }

  evict(reason: Error): void {
    const hadGoodbye = !!this.#connection && !this.#evicted
    this.#evicted = reason
    if (hadGoodbye) this.#connection?.close(reason as KiteError)
    // Close gracefully so that the goodbye, which names the limit, is delivered. If much is buffered ahead of it, it
    // would not get out anyway, so the socket is dropped.
    if (hadGoodbye && this.heldBytes < 2 * HIGH_WATER) this.#inner.close()
    else {
      this.#inner.close('dead', reason.message)
      this.#memory.remove(this)
    }
    for (let left = this.#waiting.size; left > 0; left--) {
      const next = this.#waiting.shift()
      if (typeof next === 'function') this.#waiting.push(next)
    }
    this.#waitingBytes = 0
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    this.#inner.start({
      message: (message) => this.#receive(message),
      alive: (bytes = 0) => {
        this.#memory.grew(bytes)
        receiver.alive?.()
      },
      drain: () => receiver.drain(),
      close: (error) =>
        this.#waiting.size && !this.#held ? this.#waiting.push(() => this.#end(error)) : this.#end(error),
    })
  }

  send(message: LinkMessage): boolean {
    this.#memory.grew(message.length)
    // This may be a ping, whose answer would queue behind the waiting messages. That delay is ours, so it must not
    // count as a missed heartbeat.
    if (this.#waiting.size) soon(() => this.#receiver?.alive?.())
    return this.#inner.send(message)
  }

  close(fault?: LinkFault, reason?: string): void {
    this.#pause(false)
    this.#inner.close(fault, reason)
  }

  limit(bytes: number): void {
    this.#inner.limit?.(bytes)
  }

  #receive(message: LinkMessage): void {
    if (this.#evicted) return
    const bytes = message.length + MESSAGE_BYTES
    const { turns } = this.account
    this.#memory.grew(bytes)
    this.#receivedBytes += bytes
    if (this.#receivedBytes > LOGIN_BYTES) this.#loginTurns = undefined
    // Before login, messages always wait for a turn: the handshake handles them in promises, which `start` and `stop`
    // would not time.
    if (this.#connection && !this.#held && !this.#waiting.size && turns.start()) {
      try {
        this.#receiver?.message(message)
      } finally {
        turns.stop()
      }
      return
    }
    if (!this.#waiting.size && !this.#held) this.#waitForTurn()
    this.#waiting.push(message)
    this.#waitingBytes += bytes
    if (this.#waitingBytes > MAX_WAITING) this.#pause(true)
  }

  get #turns(): Turns {
    return this.#loginTurns ?? this.account.turns
  }

  /**
   * A turn takes as many messages as fit the slice, so that their answers share a write and catching up is cheap. The rest
   * wait behind the user's other links.
   */
  #waitForTurn(): void {
    const turns = this.#turns
    turns.later(() => {
      // A link that has passed `LOGIN_BYTES` meanwhile gives up its place among the logins.
      while (this.#waiting.size && turns === this.#turns) {
        this.#takeNext()
        if (turns.spent) break
      }
      if (this.#waiting.size) this.#waitForTurn()
      else this.#pause(false)
    })
  }

  #takeNext(): void {
    const next = this.#waiting.shift()
    if (typeof next === 'function') next()
    else if (next !== undefined) {
      const decoded = this.#connection ? 0 : GROWTH_BEFORE_LOGIN * next.length
      this.#bytesBeforeLogin += decoded
      this.#memory.grew(decoded)
      this.#waitingBytes -= next.length + MESSAGE_BYTES
      this.#receiver?.message(next)
    }
  }

  #pause(paused: boolean): void {
    if (paused !== this.#paused) this.#inner.pause?.(paused)
    this.#paused = paused
  }

  #end(error: Error | undefined): void {
    this.#memory.remove(this)
    this.#onClose(error)
    this.#receiver?.close(this.#evicted ?? error)
  }
}
