import type { Pace } from '../connection/settings.js'
import type { Link, LinkFault, LinkReceiver } from '../link/link.js'
import { HIGH_WATER } from '../link/link.js'
import type { Guest } from '../link/site.js'
import { soon } from '../link/time.js'
import type { Visitor } from '../link/visit.js'
import { Intake } from './intake.js'
import { BYTES_PER_MILLISECOND, type MemoryHolder } from './memory-cap.js'
import type { Share } from './share.js'
import type { Waiter } from './task-line.js'
import type { TurnClock } from './turn-clock.js'

type Message = Uint8Array | string
type Waiting = Message | { ended: Error | undefined }

/** A socket with its parser and its handshake. */
const GUEST_BYTES = 12 * 1024
/** Counted for each message that waits, so that empty ones cannot pile up. */
const MESSAGE_BYTES = 128
/** Reading stops while this much waits for the user's turn. */
const MAX_WAITING = 64 * 1024
/** What a greeting and a handshake with a kite.key take, with room to spare. */
const LOGIN_BYTES = 16 * 1024
const BYTES_PER_DECODING_MS = 64 * 1024
/** A message up to this size is taken to be little work. */
const SMALL = 4096

/** Whose turns a link takes before its login: while it has sent no more than a login takes, and after that. */
export type GuestClocks = Record<'newcomers' | 'strangers', TurnClock>

/** What a metered link reports to. */
export interface Meter {
  grew(link: MeteredLink, bytes: number): void
  /** Called once. */
  closed(link: MeteredLink, error: Error | undefined): void
}

/** A link at a listener. It hands on messages in its user's turns, and reports what it holds. */
export class MeteredLink implements Link, LinkOwner, Guest, MemoryHolder, Pace, Waiter, Visitor {
  readonly #inner: Link
  readonly #meter: Meter
  readonly #clocks: GuestClocks
  /** Whose turns it takes until it has a user's share. */
  #unproven: TurnClock
  #share: Share | undefined
  #owner: object | undefined
  #receiver: LinkReceiver | undefined
  /** Messages that wait for a turn and, behind them, how the link ended. */
  #waiting: Waiting[] | undefined
  #waitingBytes = 0
  #heldBack = false
  /** The turn in which its connection goes on with a message that it has put down. */
  #putDown: Promise<void> | undefined
  /** Set while a message comes in pieces. */
  #intake: Intake | undefined
  /** What the messages before login may have decoded to. */
  #strangerBytes = GUEST_BYTES
  #sentAsStranger = 0
  #evicted: Error | undefined
  #leaving = false
  #ended = false

  constructor(inner: Link, clocks: GuestClocks, meter: Meter) {
    this.#inner = inner
    this.#unproven = clocks.newcomers
    this.#clocks = clocks
    this.#meter = meter
  }

  get name(): string {
    return this.#inner.name
  }

  get peerAddress(): string | undefined {
    return this.#inner.peerAddress
  }

  get share(): Share | undefined {
    return this.#share
  }

  /** Its connection, once that has logged in. */
  get owner(): object | undefined {
    return this.#owner
  }

  get gone(): boolean {
    return this.#ended || !!this.#evicted
  }

  get unprovenBytes(): number {
    return this.#strangerBytes
  }

  get heldBytes(): number {
    if (this.#evicted && !this.#leaving) return 0
    return (this.#inner.heldBytes ?? 0) + this.#waitingBytes + this.#strangerBytes
  }

  serve(owner: object, share: Share): void {
    this.#owner = owner
    this.#share = share
    this.#strangerBytes = 0
  }

  turn(): Promise<void> | undefined {
    return (this.#share ?? this.#clocks.strangers).turn()
  }

  /** Nothing more is handed on before that turn, or a goodbye would overtake the message that waits for it. */
  breathe(): Promise<void> | undefined {
    const turn = (this.#share ?? this.#clocks.strangers).breathe()
    this.#putDown ??= turn?.then(() => {
      this.#putDown = undefined
    })
    return turn
  }

  evict(reason: Error): void {
    // Its connection has just said goodbye, which is lost if the link is destroyed under it. It counts until it is gone.
    this.#leaving = !!this.#owner && !this.#evicted && this.heldBytes < 2 * HIGH_WATER
    if (this.#leaving) this.#inner.close()
    else this.#inner.close('dead', reason.message)
    this.#evicted = reason
    this.#waiting = this.#waiting?.filter((item) => !isMessage(item))
    this.#waitingBytes = 0
    this.#hasten()
  }

  start(receiver: LinkReceiver): void {
    this.#receiver = receiver
    startFor(this, this.#inner)
  }

  send(message: Message): boolean {
    const room = this.#inner.send(message)
    this.#meter.grew(this, message.length)
    // This may be a ping, whose answer would have to wait. The silence is ours, and must not end the link.
    if (this.#waiting || this.#heldBack) soon(() => this.#receiver?.alive?.())
    return room
  }

  close(fault?: LinkFault, reason?: string): void {
    this.#holdBack(false)
    this.#inner.close(fault, reason)
  }

  limit(bytes: number): void {
    this.#inner.limit?.(bytes)
  }

  onAlive(bytes = 0): void {
    this.#meter.grew(this, bytes)
    if (bytes) this.#took(bytes)
    this.#receiver?.alive?.()
  }

  onDrain(): void {
    this.#receiver?.drain()
  }

  onMessage(message: Message): void {
    if (this.#evicted) return
    this.#intake = undefined
    if (!this.#owner) {
      this.#sentAsStranger += message.length + 4 * MESSAGE_BYTES
      if (this.#sentAsStranger > LOGIN_BYTES) this.#unproven = this.#clocks.strangers
      this.#strangerBytes += 16 * message.length
      this.#meter.grew(this, 16 * message.length)
    }
    const share = this.#clockFor(message)
    if (message.length > BYTES_PER_DECODING_MS) share.weigh(message.length / BYTES_PER_DECODING_MS)
    // A handshake reads its messages in a promise, whose time only a turn measures.
    if (this.#waiting || this.#putDown || (!this.#owner && message.length > SMALL) || !share.start())
      this.#wait(message)
    else
      try {
        this.#receiver?.message(message)
      } finally {
        this.#meter.grew(this, message.length + this.#madeIn(share.stop()))
      }
  }

  /** Many links that close together are work too. */
  onClose(error: Error | undefined): void {
    const share = this.#clockFor(undefined)
    if (this.#waiting || this.#putDown || !share.start()) this.#queue({ ended: error })
    else
      try {
        this.#end(error)
      } finally {
        share.stop()
      }
  }

  /** Part of a message has come. */
  #took(bytes: number): void {
    this.#intake ??= new Intake(this)
    const turn = this.#intake.took(bytes, this.#share ?? this.#clocks.strangers)
    if (!turn) return
    this.#holdBack(true)
    void turn.then(() => this.#holdBack(this.#waitingBytes > MAX_WAITING))
  }

  #clockFor(item: Waiting | undefined): TurnClock {
    return (isMessage(item) && item.length <= SMALL ? this.#share?.small : this.#share) ?? this.#unproven
  }

  #queue(item: Waiting): void {
    const asked = !!this.#waiting
    this.#waiting ??= []
    this.#waiting.push(item)
    if (!asked) this.#askForTurn()
  }

  #askForTurn(): void {
    const task = (): void => (this.#putDown ? void this.#putDown.then(() => this.#askForTurn()) : this.#takeTurn())
    this.#clockFor(this.#waiting?.[0]).later(task, this)
  }

  #hasten(): void {
    for (const clock of [this.#clocks.newcomers, this.#clocks.strangers, this.#share]) clock?.hasten(this)
  }

  #wait(message: Message): void {
    this.#queue(message)
    this.#waitingBytes += message.length + MESSAGE_BYTES
    this.#meter.grew(this, message.length + MESSAGE_BYTES)
    if (this.#waitingBytes > MAX_WAITING) this.#holdBack(true)
  }

  /** One message for each turn, so that a user's links take turns too. */
  #takeTurn(): void {
    const next = this.#waiting?.shift()
    if (this.#waiting?.length) this.#askForTurn()
    else {
      this.#waiting = undefined
      this.#holdBack(false)
    }
    if (isMessage(next)) this.#deliver(next)
    else if (next) this.#end(next.ended)
  }

  #deliver(next: Message): void {
    const started = performance.now()
    this.#waitingBytes -= next.length + MESSAGE_BYTES
    this.#receiver?.message(next)
    this.#meter.grew(this, this.#madeIn(performance.now() - started))
  }

  /** What so much work may have added to its connection. A guest's messages have been counted as they came. */
  #madeIn(ms: number): number {
    return this.#owner ? BYTES_PER_MILLISECOND * ms : 0
  }

  #holdBack(held: boolean): void {
    if (held !== this.#heldBack) this.#inner.holdBack?.(held)
    this.#heldBack = held
  }

  #end(error: Error | undefined): void {
    this.#ended = true
    this.#hasten()
    this.#meter.closed(this, error)
    this.#receiver?.close(this.#evicted ?? error)
  }
}

const isMessage = (item: unknown): item is Message => typeof item === 'string' || item instanceof Uint8Array
