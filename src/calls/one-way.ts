import type { Log } from '../report/logger.js'
import { Queue } from '../util/queue.js'
import type { KiteError } from '../wire/error.js'

interface Sent {
  readonly label: string
  /** A method's name, or the id of a passed function. */
  readonly target: string | number
  /** Its place in the session. */
  readonly start: number
  readonly end: number
}

/** The one-way messages of a session, until each is acknowledged. No caller waits for them, so a loss is logged. */
export class OneWayMessages {
  readonly #unacknowledged = new Queue<Sent>()
  readonly #log: Log
  /** How many more refusals may be logged: one for each message sent, so that the other end cannot flood the log. */
  #refusable = 0
  #end = 0

  constructor(log: Log) {
    this.#log = log
  }

  /** The outbox position at which the latest one-way message ends. */
  get end(): number {
    return this.#end
  }

  add({ label, target, start, end }: Sent): void {
    this.#unacknowledged.push({ label, target, start, end })
    this.#refusable++
    this.#end = end
  }

  acknowledged(position: number): void {
    while ((this.#unacknowledged.first?.end ?? Infinity) <= position) this.#unacknowledged.shift()
  }

  refused({ method, message }: Record<string, unknown>): void {
    if (this.#refusable-- <= 0) return
    const [name, why] = [String(method).slice(0, 256), String(message).slice(0, 1000)]
    this.#log('error', `The one-way message "${name}" was refused`, why, false, { method: name })
  }

  /** The session is over. Nothing from the position `unreached` on got to the other end. */
  logLosses(unreached: number, cause: KiteError): void {
    const counts = new Map<string, { count: number; method: string | undefined }>()
    for (let sent = this.#unacknowledged.shift(); sent; sent = this.#unacknowledged.shift()) {
      const fate = `${sent.label} ${sent.end > unreached ? 'did not arrive' : 'may not have arrived'}`
      const method = typeof sent.target === 'string' ? sent.target : undefined
      counts.set(fate, { count: (counts.get(fate)?.count ?? 0) + 1, method })
    }
    for (const [fate, { count, method }] of counts)
      this.#log('error', `${count > 1 ? `${count} one-way messages` : 'The one-way message'} ${fate}`, cause, false, {
        method,
      })
  }
}
