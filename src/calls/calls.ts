import { inFreshScope } from '../link/scope.js'
import { BATCH_MESSAGES } from '../session/outbox.js'
import type { Session } from '../session/session.js'
import { errorFromFields, isDismissal, isRecord, KiteError, malformed, refusal } from '../wire/error.js'
import type { Revive } from '../wire/extensions.js'
import { decodeBudget, type Limits, tooLarge } from '../wire/limits.js'
import { Reader } from '../wire/reader.js'
import { skipValue } from '../wire/skip.js'
import type { Coding, DecodeCustom } from '../wire/types.js'
import { decoderOf } from '../wire/types.js'
import { Weight } from '../wire/weight.js'
import { Exports } from './exports.js'
import { Imports, release } from './imports.js'
import { type Dispatcher, Incoming } from './incoming.js'
import { cancelled, Invocation, timedOut } from './invocation.js'
import { Message } from './messages.js'
import { Outgoing } from './outgoing.js'
import { MIN_MESSAGE_BYTES, Sender } from './sender.js'

export interface CallsListener extends Dispatcher {
  /** Something that the other kite says about itself, such as a new list of methods. May throw. */
  notice(notice: Record<string, unknown>): void
  fed?(id: number, batch: Uint8Array | KiteError): void
  /** Gives a promise of its next turn if this connection has had its share of the event loop. */
  turn?(): Promise<void> | undefined
  /** The same between the steps of one message. */
  breathe?(): Promise<void> | undefined
}

/** A run that is longer than our own may be put down after each such number of messages. */
const RUN_BEFORE_PAUSE = BATCH_MESSAGES + 1
/** A list of methods within its own caps decodes to no more than this, and fits under any `decodedBytes`. */
const NOTICE_BUDGET = 10 * 1024 * 1024

/** Calls, replies, passed functions and streams over one session. It reads each message and hands it on. */
export class Calls {
  readonly sender: Sender
  readonly outgoing: Outgoing
  readonly incoming: Incoming
  readonly exports: Exports
  readonly imports: Imports
  readonly #limits: Limits
  readonly #budget: number
  readonly #custom: DecodeCustom | undefined
  readonly #listener: CallsListener
  /** The stand-ins made for the message being read, and their ids. */
  #revived: { standIns: object[]; ids: number[] } | undefined
  /** When the run that is being read came, or 0 until a call needs to know. */
  #arrived = 0
  /** Runs that wait for this connection's next turn. */
  #unread: Reader[] | undefined

  constructor(
    session: Session,
    own: Limits,
    agreed: Limits,
    timeout: number,
    listener: CallsListener,
    coding: Coding = { reader: 'current' },
  ) {
    this.#limits = own
    this.#budget = decodeBudget(own)
    this.#listener = listener
    this.#custom = decoderOf(coding.types)
    this.sender = new Sender(session, agreed, coding, (references, bytes) => this.exports.add(references, bytes))
    this.exports = new Exports(this.sender, (...failure) => this.incoming.streamFailed(...failure))
    this.outgoing = new Outgoing(this.sender, this.exports)
    this.incoming = new Incoming(this.sender, this.exports, own, listener)
    this.imports = new Imports(this.sender, own, timeout, (request) => this.outgoing.send(request))
  }

  /** About how much memory it holds, beside the session's. */
  get weight(): number {
    const { incoming, outgoing, exports, imports } = this
    let weight = incoming.weight + Weight.call * outgoing.pending.size + Weight.slot * imports.unreleased
    weight += Weight.callback * (exports.functions.size + imports.functions.size) + Weight.stream * exports.streams.size
    for (const sink of imports.streams.values()) weight += Weight.stream + sink.weight
    for (const { bytes } of this.#unread ?? []) weight += Weight.instance + bytes.length
    return weight
  }

  receive(bytes: Uint8Array, start: number): void {
    const reader = new Reader(bytes, start, this.#revive, this.#budget, this.#custom)
    if (this.#unread) this.#unread.push(reader)
    else inFreshScope(() => this.#readRun(reader))
  }

  room(): void {
    this.incoming.resumeDeferred()
    this.exports.room()
  }

  end(error: KiteError, unreached: number): void {
    const cause =
      error.type === 'disconnect' || isDismissal(error) ? error : refusal('disconnect', error.message, error)
    this.outgoing.end(error, unreached)
    this.incoming.end(cause)
    this.exports.end(cause)
    this.imports.end(cause)
  }

  readonly #revive: Revive = (kind, id) => {
    const standIn = this.imports.revive(kind, id)
    this.#revived ??= { standIns: [], ids: [] }
    this.#revived.standIns.push(standIn)
    this.#revived.ids.push(id)
    return standIn
  }

  #readRun(reader: Reader): void {
    const { bytes } = reader
    this.#arrived = 0
    for (let count = 1; reader.at < bytes.length && this.sender.session.state !== 'ended'; count++) {
      const turn = count % RUN_BEFORE_PAUSE ? undefined : this.#listener.turn?.()
      if (turn) {
        this.#putDown(reader, turn)
        break
      }
      // Zeros are what is left of a call that failed before it was sent.
      while (bytes[reader.at] === 0) reader.at++
      const refuse = reader.at < bytes.length ? this.#tryToRead(reader) : undefined
      // Stepping over a large message takes as long again as giving up on it did.
      const breath = refuse && this.#listener.breathe?.()
      if (breath) {
        this.#putDown(reader, breath, refuse)
        break
      }
      refuse?.()
    }
    this.#revived = undefined
  }

  #putDown(reader: Reader, turn: Promise<void>, first?: () => void): void {
    this.#unread = [reader]
    void turn.then(() => this.#readOn(first))
  }

  #readOn(first: (() => void) | undefined): void {
    const runs = this.#unread ?? []
    this.#unread = undefined
    try {
      if (first && this.sender.session.state !== 'ended') inFreshScope(first)
      for (const { bytes, at } of runs) this.receive(bytes, at)
    } catch (thrown) {
      this.sender.session.fail(thrown)
    }
  }

  /** If the message cannot be made here, it gives what refuses it and steps over it. */
  #tryToRead(reader: Reader): (() => void) | undefined {
    const start = reader.at
    try {
      return void this.#read(reader)
    } catch (thrown) {
      if (!reader.declined) throw thrown
      const made = this.#revived?.ids.length ?? 0
      this.#releaseRevived()
      return () => this.#refuse(reader, start, made, thrown as KiteError)
    }
  }

  /** A sender cannot know what its message decodes to here, or whether it can be made, so only that call or stream fails. */
  #refuse(reader: Reader, start: number, made: number, error: KiteError): void {
    let released = made
    reader.at = start
    reader.declined = false
    reader.weight = 0
    reader.array()
    const [type, id] = [reader.value(0), reader.value(0) as number]
    reader.at = skipValue(reader.bytes, start, (passed) => released-- > 0 || this.imports.decline(passed))
    const late = new KiteError(error.message, { type: error.type })
    if (type === Message.call) new Invocation(this.incoming, id, '', [], 0).refuse(error)
    else this.#listener.failed?.(error)
    if (type === Message.item || type === Message.end) this.imports.release(id, late)
    else if (type === Message.result || type === Message.error) {
      const request = this.outgoing.pending.take(id)
      if (request) this.outgoing.fail(request, late)
    }
  }

  #read(reader: Reader): void {
    const start = reader.at
    const { depth } = this.#limits
    this.#revived = undefined
    reader.weight = 0
    const length = reader.array()
    const type = length ? reader.integer() : undefined
    if (typeof type === 'number' && type > Message.feed) {
      reader.at = skipValue(reader.bytes, start, (passed) => this.imports.decline(passed))
      return
    }
    const id = reader.integer()
    const isCall = type === Message.call
    if (length < (isCall ? 5 : 3) || typeof id !== 'number') throw malformed('it has the wrong shape')
    if (type === Message.notice) reader.weight = Math.min(reader.budget - NOTICE_BUDGET, 0)
    // A batch is read at once and not kept, so it needs no copy.
    const batch = type === Message.feed ? reader.bytesInPlace() : undefined
    const value = batch ?? (isCall ? reader.name(0) : reader.value(Math.max(depth, 8)))
    const timeout = isCall ? reader.integer() : 0
    const args = isCall ? reader.value(depth) : undefined
    const meta = isCall && length > 5 ? reader.value(depth) : undefined
    for (let read = isCall ? 6 : 3; read < length; read++) reader.value(depth)
    const size = reader.at - start
    if (size > this.#limits.messageBytes && size > MIN_MESSAGE_BYTES && type !== Message.notice)
      throw tooLarge(this.#limits.messageBytes)
    if (isCall) this.#call(id, value, timeout, args, meta, size, reader.weight)
    else if (!this.#deliver(type, id, value, size, reader.weight)) this.#releaseRevived()
  }

  #call(
    id: number,
    target: unknown,
    timeout: unknown,
    args: unknown,
    meta: unknown,
    size: number,
    weight: number,
  ): void {
    const named = typeof target === 'string'
    if (
      !Array.isArray(args) ||
      typeof timeout !== 'number' ||
      !(timeout >= 0) ||
      !(named || typeof target === 'number')
    )
      throw malformed('it is not a call')
    this.#arrived ||= performance.now()
    const invocation = new Invocation(this.incoming, id, named ? target : '', args, timeout, this.#arrived)
    invocation.bytes = size
    invocation.weight = weight
    invocation.imported = this.#revived?.standIns
    if (isRecord(meta)) invocation.meta = meta as Record<string, string>
    if (named) this.incoming.callMethod(invocation)
    else this.incoming.callFunction(invocation, target)
  }

  /** Returns false when nobody took the value. */
  #deliver(type: unknown, id: number, value: unknown, size: number, weight: number): boolean {
    switch (type) {
      case Message.result: {
        const request = this.outgoing.pending.take(id)
        if (request && this.#revived) this.imports.tie(this.#revived.ids, request)
        request?.succeed(value)
        return request !== undefined
      }
      case Message.error: {
        const request = this.outgoing.pending.take(id)
        if (request) this.outgoing.fail(request, errorFromFields(value))
        return request !== undefined
      }
      case Message.item: {
        const sink = this.imports.streams.get(id)
        sink?.push(value, size, weight)
        return sink !== undefined
      }
      case Message.piece:
      case Message.lastPiece: {
        const whole = this.imports.streams
          .get(id)
          ?.assemble(value, type === Message.lastPiece, this.#limits.messageBytes)
        if (whole && (whole[0] !== 0x93 || whole[1] !== Message.item)) throw malformed('pieces make no item')
        if (whole) this.#tryToRead(new Reader(whole, 0, undefined, this.#budget, this.#custom))?.()
        return true
      }
      case Message.end:
        this.imports.streamEnded(id, value === null ? undefined : errorFromFields(value))
        return true
      case Message.credit: {
        const [bytes, items] = Array.isArray(value) ? value : []
        if (!Number.isSafeInteger(bytes) || !Number.isSafeInteger(items)) throw malformed('it is not a credit')
        this.exports.streams.get(id)?.grant(bytes, items)
        break
      }
      case Message.cancel:
        this.incoming.cancel(id, value === 'timeout' ? timedOut() : cancelled())
        break
      case Message.release:
        if (Array.isArray(value)) for (const each of value) this.exports.release(each)
        break
      case Message.hint: {
        const request = this.outgoing.pending.get(id)
        if (request && typeof value === 'string') request.hint = `: ${value.slice(0, 500)}`
        break
      }
      case Message.feed:
        this.sender.session.fed = true
        this.#listener.fed?.(id, value instanceof Uint8Array ? value : errorFromFields(value))
        break
      case Message.notice:
        if (isRecord(value)) this.#listener.notice(value)
    }
    return false
  }

  #releaseRevived(): void {
    for (const standIn of this.#revived?.standIns ?? []) release(standIn)
  }
}
