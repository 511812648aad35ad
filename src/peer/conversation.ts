import { Calls, type CallsListener } from '../calls/calls.js'
import type { Request } from '../calls/request.js'
import type { Link } from '../link/link.js'
import { Session, type SessionListener } from '../session/session.js'
import { Trunk } from '../session/trunk.js'
import { type KiteInfo, toMethodNames } from '../wire/description.js'
import { closedHere, type KiteError } from '../wire/error.js'
import type { Limits } from '../wire/limits.js'
import { Channel, type NoticeListener, noUsage, type Usage } from './channel.js'
import type { Host } from './host.js'

/** What the two ends of a session agreed on. */
interface Terms {
  secret: string
  limits: Limits
  heartbeat: number
  resumeWithin: number
}

/** A circuit is slower to give up than the links under it, which know better whether they are dead. */
const RELAY_PATIENCE = 2

/** A channel to another kitemesh end: a session, and the calls over it. */
export class Conversation extends Channel implements SessionListener, CallsListener {
  readonly session: Session
  /** The current link, if it also carries circuits. */
  trunk: Trunk | undefined
  /** Whether the other end is one of several routers, which must all hear of this kite before it is ready. */
  clustered = false
  renewal: NoticeListener | undefined
  upgrade: NoticeListener | undefined
  #calls: Calls | undefined

  constructor(
    host: Host,
    info: KiteInfo,
    readonly terms: Terms,
  ) {
    super(host, info)
    const { heartbeat, resumeWithin } = terms
    this.session = new Session({ heartbeat, resumeWithin, messageBytes: host.limits.messageBytes }, this)
  }

  /** Made on first use: most kites of a large mesh never call their router. */
  get calls(): Calls {
    this.#calls ??= new Calls(this.session, this.host.limits, this.terms.limits, this.host.timeout, this)
    return this.#calls
  }

  get exposeStacks(): boolean {
    return this.host.exposeStacks
  }

  get load(): number {
    return this.#calls?.outgoing.pending.size ?? 0
  }

  attach(link: Link, closed?: Promise<void>): void {
    this.trunk = link instanceof Trunk ? link : undefined
    if (closed) this.closed = closed
    this.session.attach(link, link.name === 'relay' ? RELAY_PATIENCE : 1)
    this.linked(link.name)
  }

  send(request: Request): void {
    this.used = true
    this.calls.outgoing.send(request)
  }

  notify(notice: Record<string, unknown>): void {
    this.calls.notify(notice)
  }

  usage(): Usage {
    if (!this.#calls) return noUsage()
    const { incoming, exports, imports } = this.#calls
    return {
      pendingCalls: this.load,
      runningCalls: incoming.running.size,
      callbacks: exports.functions.size + imports.functions.size,
      streams: exports.streams.size + imports.streams.size,
      bufferedBytes: this.session.outbox.size,
    }
  }

  close(error?: KiteError): void {
    this.session.close(error ?? closedHere())
  }

  relink(why: string): void {
    this.session.drop(new Error(why))
  }

  payload(bytes: Uint8Array, start: number): void {
    this.calls.receive(bytes, start)
  }

  room(): void {
    this.#calls?.room()
  }

  ended(error: KiteError, unreached: number): void {
    this.renewal?.stop()
    this.upgrade?.stop()
    // First, so that a call which is sent elsewhere because of this does not find its way back here.
    this.finish(error)
    this.calls.end(error, unreached)
  }

  notice(notice: Record<string, unknown>): void {
    if (notice.methods) this.methods = toMethodNames(notice.methods)
    if (notice.draining) this.draining = true
    if (notice.methods || notice.draining) this.changed()
    for (const listener of [this.lease, this.renewal, this.upgrade]) listener?.notice(notice)
  }
}
