import type { Log } from '../report/logger.js'
import { Queue } from '../util/queue.js'
import type { KiteError } from '../wire/error.js'

interface Sent {
  readonly label: string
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

  add({ label, start, end }: Sent): void {
    this.#unacknowledged.push({ label, start, end })
    this.#refusable++
    this.#end = end
  }

  acknowledged(position: number): void {
    while ((this.#unacknowledged.first?.end ?? Infinity) <= position) this.#unacknowledged.shift()
  }

  refused({ method, message }: Record<string, unknown>): void {
    if (this.#refusable-- > 0)
      this.#log(
        'error',
        `The one-way message "${String(method).slice(0, 256)}" was refused`,
        String(message).slice(0, 1000),
      )
  }

  /** The session is over. Nothing from the position `unreached` on got to the other end. */
  logLosses(unreached: number, cause: KiteError): void {
    const counts = new Map<string, number>()
    for (let sent = this.#unacknowledged.shift(); sent; sent = this.#unacknowledged.shift()) {
      const fate = `${sent.label} ${sent.end > unreached ? 'did not arrive' : 'may not have arrived'}`
      counts.set(fate, (counts.get(fate) ?? 0) + 1)
    }
    for (const [fate, count] of counts)
      this.#log('error', `${count > 1 ? `${count} one-way messages` : 'The one-way message'} ${fate}`, cause)
  }
}
