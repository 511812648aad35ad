import { asRefusal, KiteError, refusal } from '../wire/error.js'
import { notReading, tooMany } from '../wire/limits.js'
import type { Exports } from './exports.js'
import { Message } from './messages.js'
import { Deadlines, type Holder, type Request } from './request.js'
import type { Sender } from './sender.js'

/** The calls that this end has made in one session, until each is answered. */
export class Outgoing implements Holder {
  readonly pending = new Map<number, Request>()
  readonly #deadlines = new Deadlines(this.pending)
  readonly #sender: Sender
  readonly #exports: Exports
  #lastId = 0
  #wrapped = false
  #ended: KiteError | undefined

  constructor(sender: Sender, exports: Exports) {
    this.#sender = sender
    this.#exports = exports
  }

  send(request: Request): void {
    const sender = this.#sender
    try {
      if (this.#ended) throw refusal('disconnect', `Cannot call ${request.label}. ${this.#ended.message}`)
      if (this.pending.size >= sender.limits.calls) throw tooMany('calls', sender.limits.calls)
      if (sender.congested) throw notReading()
      request.id = request.onResult ? this.#nextId() : 0
      request.start = sender.session.outbox.position
      sender.call(request.id, request.target, request.args, request.remaining, request.meta)
    } catch (error) {
      request.fail(asRefusal('sendError', error))
      return
    }
    if (!request.id) return
    request.end = request.start + sender.size
    request.exported = sender.exported
    request.holder = this
    this.pending.set(request.id, request)
    this.#deadlines.watch(request.deadline)
  }

  /** Takes out the request that a reply is for. A late reply finds none. */
  take(id: number): Request | undefined {
    const request = this.pending.get(id)
    this.pending.delete(id)
    return request
  }

  fail(request: Request, error: KiteError): void {
    this.#exports.callFailed(request.exported, error.mayHaveRun)
    request.fail(error)
  }

  withdraw(request: Request, why: 'timeout' | 'cancelled'): boolean {
    const { outbox } = this.#sender.session
    const sent = request.start < outbox.exposed
    this.pending.delete(request.id)
    this.#exports.callFailed(request.exported, sent)
    if (sent) {
      // If the link lost it, it must not run when it is sent again: its type becomes `withdrawn`.
      outbox.blank(request.start + 1, request.start + 2)
      this.#sender.control(Message.cancel, request.id, why)
    } else outbox.blank(request.start, request.end)
    return sent
  }

  end(error: KiteError, unreached: number): void {
    this.#ended = error
    this.#deadlines.stop()
    const requests = [...this.pending.values()]
    this.pending.clear()
    const type = error.type === 'authenticationError' ? error.type : 'disconnect'
    for (const request of requests) {
      const message = `The call to ${request.label} got no answer. ${error.message}`
      this.fail(request, new KiteError(message, { type, mayHaveRun: request.start < unreached, cause: error }))
    }
  }

  /** Ids stay small integers, which the engine handles fastest, so they wrap. */
  #nextId(): number {
    if (this.#lastId === 0x3fffffff) {
      this.#lastId = 0
      this.#wrapped = true
    }
    do this.#lastId++
    while (this.#wrapped && this.pending.has(this.#lastId))
    return this.#lastId
  }
}
