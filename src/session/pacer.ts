import type { Link } from '../link/link.js'
import { MAX_LINK_MESSAGE } from '../link/link.js'
import type { Slack } from '../link/send-window.js'
import { FIRST_CHUNK, SendWindow } from '../link/send-window.js'
import { allocate, readUint32 } from '../util/bytes.js'
import { now } from '../util/time.js'
import { malformed } from '../wire/error.js'
import { Frame, frame, HEADER, Op } from '../wire/frames.js'

/**
 * Pacing settings for a trunk or a session. `slice` is the first of three consecutive frame kinds: slice, mark and echo.
 */
export interface Level extends Slack {
  readonly slice: number
}

const MOST = 32 * 1024 * 1024

export const TRUNK_LEVEL: Level = { slice: Op.slice, share: 0.2, ms: 15, most: MOST }
/** A session has more slack than a trunk, so that the backlog builds up in the trunk, where circuits are served fairly. */
export const SESSION_LEVEL: Level = { slice: Frame.slice, share: 0.3, ms: 25, most: MOST }

/** A link that carries less than this in its life, as most do, needs no window. */
const LIGHT_BYTES = 4096
/** The cap on control frames written to a full link. A peer that never reads could otherwise make them pile up. */
const MAX_SIGNALS = 64

/**
 * Feeds a link no faster than its path delivers, so that what comes next need not wait behind a long queue. It cuts large
 * messages into slices, and puts marks among them which the other end echoes. Without a level it only minds a full link.
 */
export class Pacer {
  readonly #link: Pick<Link, 'send'>
  readonly #level: Level | undefined
  #window: SendWindow | undefined
  #lightBytes = 0
  /** The signals sent since the link became full, or -1 while it is not. */
  #signals = -1
  #hurried = false
  /** The message that is going out in slices, and how far it has got. */
  #outgoing: Uint8Array | undefined
  #sent = 0
  #incoming: Uint8Array | undefined
  #received = 0
  #owedEcho: number | undefined

  constructor(link: Pick<Link, 'send'>, level: Level | undefined) {
    this.#link = link
    this.#level = level
  }

  get room(): boolean {
    return !this.#outgoing && this.#open
  }

  /** Whether the last message has not gone out whole. */
  get midway(): boolean {
    return !!this.#outgoing
  }

  /** The most that should be sent at a time, for others to get their turn. */
  get chunkSize(): number {
    return this.#window?.chunkSize ?? (this.#level ? FIRST_CHUNK : Infinity)
  }

  get heldBytes(): number {
    return this.#incoming?.length ?? 0
  }

  /** To be called only while there is `room`. */
  send(message: Uint8Array): void {
    const level = this.#level
    if (level && !this.#window) {
      this.#lightBytes += message.length
      if (this.#lightBytes > LIGHT_BYTES) this.#window = new SendWindow(level, now)
      this.#mark()
    }
    if (this.#hurried || message.length <= 2 * this.chunkSize) this.#count(message)
    else {
      this.#outgoing = message
      this.#sent = 0
      this.#pump()
    }
  }

  /** Sends a small frame ahead of all that waits. Returns false if it has to be put off. */
  signal(bytes: Uint8Array): boolean {
    if (this.#signals >= MAX_SIGNALS) return false
    if (this.#signals >= 0) this.#signals++
    this.#write(bytes)
    return true
  }

  /** Sends the last mark again, for a path that may lose frames. */
  remind(): void {
    const number = this.#window?.awaited
    if (number !== undefined) this.signal(this.#frame(1, number))
  }

  /** Turns off pacing and backpressure, to flush everything before the link closes. */
  hurry(): void {
    this.#hurried = true
    this.#pump()
  }

  /** The link has room again. */
  drained(): void {
    this.#signals = -1
    this.#echo()
    this.#pump()
  }

  /** Consumes slices, marks and echoes, and returns a message once its last slice has come. Other messages pass through. */
  receive(message: Uint8Array): Uint8Array | undefined {
    const kind = (message[0] as number) - (this.#level?.slice ?? Infinity)
    if (!(kind >= 0 && kind <= 2)) return message
    if (message.length < HEADER) throw malformed('it is not a frame')
    const first = readUint32(message, 1)
    if (kind === 0) return this.#assemble(first, readUint32(message, 5), message.subarray(HEADER))
    if (kind === 1) {
      this.#owedEcho = first
      this.#echo()
    } else {
      this.#window?.confirm(first)
      this.#mark()
      this.#pump()
    }
    return undefined
  }

  get #open(): boolean {
    return this.#hurried || (this.#signals < 0 && (!this.#window || this.#window.open))
  }

  #frame(kind: number, first: number, second = 0, payload?: Uint8Array): Uint8Array {
    return frame((this.#level as Level).slice + kind, first, second, payload)
  }

  #write(bytes: Uint8Array): void {
    if (!this.#link.send(bytes)) this.#signals = Math.max(this.#signals, 0)
  }

  #count(bytes: Uint8Array): void {
    this.#window?.sent(bytes.length)
    this.#write(bytes)
    this.#mark()
  }

  #mark(): void {
    if (this.#window?.due && !this.#hurried) this.#write(this.#frame(1, this.#window.mark()))
  }

  #echo(): void {
    if (this.#owedEcho !== undefined && this.signal(this.#frame(2, this.#owedEcho))) this.#owedEcho = undefined
  }

  #pump(): void {
    for (let whole = this.#outgoing; whole && this.#open; whole = this.#outgoing) {
      const at = this.#sent
      this.#sent = Math.min(at + this.chunkSize, whole.length)
      if (this.#sent === whole.length) this.#outgoing = undefined
      this.#count(this.#frame(0, whole.length, at, whole.subarray(at, this.#sent)))
    }
  }

  /** If a slice is missing, its whole message is dropped. The session then sees the gap in its sequence numbers. */
  #assemble(size: number, at: number, slice: Uint8Array): Uint8Array | undefined {
    if (size > MAX_LINK_MESSAGE || at + slice.length > size) throw malformed('a slice does not fit')
    const whole = at ? this.#incoming : allocate(size)
    this.#incoming = undefined
    if (whole?.length !== size || (at && at !== this.#received)) return undefined
    whole.set(slice, at)
    this.#received = at + slice.length
    if (this.#received === size) return whole
    this.#incoming = whole
    return undefined
  }
}
