import type { Msg, NatsConnection, Subscription } from '@nats-io/transport-node'
import { after, nextTask, noop, type Timer } from '../util/time.js'
import { attempt } from '../wire/error.js'

const RETRY = 500
/** Beyond this many refused subjects, those of publishes are not remembered. */
const MAX_REFUSED = 1024

/** An error of the server. One about permissions says what was refused. */
type ServerError = Error & { operation?: string; subject?: string }

export interface NatsClientListener {
  message(message: Msg): void
  /** The server has refused this subject, or has taken it again. */
  refusal(subject: string): void
  error(error: ServerError): void
  lameDuck(): void
}

/** One connection to one NATS server. It knows which subjects the server has refused, and tries those again. */
export class NatsClient {
  /** Subjects of subscriptions and of publishes. */
  readonly refused = new Set<string>()
  /** The other servers of its cluster. */
  servers: readonly string[] = []
  /** One that has been refused has no subscription. */
  readonly #subscriptions = new Map<string, Subscription | undefined>()
  /** Subjects that have been sent, and that the server may yet refuse. */
  readonly #unconfirmed = new Map<string, Promise<void>>()
  #nextFlush: Promise<void> | undefined
  #retry: Timer | undefined

  constructor(
    readonly nats: NatsConnection,
    readonly listener: NatsClientListener,
  ) {
    void this.#follow()
  }

  /** Resolves when the server has taken or refused it. */
  async subscribe(subject: string): Promise<void> {
    if (this.nats.isClosed() || this.#subscriptions.get(subject)) return
    const subscription = this.nats.subscribe(subject, {
      callback: (error, message) => void (error || this.listener.message(message)),
    })
    this.#subscriptions.set(subject, subscription)
    await this.#confirm(subject)
  }

  unsubscribe(subject: string): void {
    this.#cancel(subject)
    this.#subscriptions.delete(subject)
    this.refused.delete(subject)
  }

  /** The server has refused a publish. An empty message is sent to that subject until it takes one. */
  retryPublish(subject: string): void {
    if (this.refused.size < MAX_REFUSED) this.#refuse(subject)
  }

  #cancel(subject: string): void {
    attempt(() => this.#subscriptions.get(subject)?.unsubscribe())
    if (this.#subscriptions.has(subject)) this.#subscriptions.set(subject, undefined)
    this.#unconfirmed.delete(subject)
  }

  /** NATS acknowledges nothing, but its errors come before its answer to a later flush. */
  async #confirm(subject: string): Promise<void> {
    this.#nextFlush ??= this.#flush()
    const flushed = this.#nextFlush
    this.#unconfirmed.set(subject, flushed)
    await flushed
    if (this.#unconfirmed.get(subject) !== flushed || this.nats.isClosed()) return
    this.#unconfirmed.delete(subject)
    if (this.refused.delete(subject)) this.listener.refusal(subject)
  }

  /** One flush serves all that is sent in this task. */
  async #flush(): Promise<void> {
    await undefined
    this.#nextFlush = undefined
    await this.nats.flush().catch(noop)
    // The errors reach `#follow` some microtasks late.
    await new Promise<void>((resolve) => nextTask(resolve))
  }

  async #follow(): Promise<void> {
    const learn = (): void => {
      this.servers = this.nats.info?.connect_urls ?? this.servers
    }
    learn()
    for await (const status of this.nats.status()) {
      if (status.type === 'update') learn()
      if (status.type === 'error') this.#failed(status.error)
      if (status.type === 'ldm') this.listener.lameDuck()
      // The client would first wait to flush, for ever if the socket is full.
      if (status.type === 'staleConnection') void this.nats.close()
    }
  }

  #failed(error: ServerError): void {
    this.listener.error(error)
    if (error.subject && this.#subscriptions.has(error.subject)) this.#refuse(error.subject)
    // This error names no subject. Those that were in fact taken are made again by the next retry.
    else if (/maximum subscriptions/i.test(error.message))
      for (const subject of [...this.#unconfirmed.keys()]) this.#refuse(subject)
  }

  #refuse(subject: string): void {
    this.#cancel(subject)
    if (this.refused.has(subject)) return
    this.refused.add(subject)
    this.#retry ??= after(RETRY, () => void this.#tryAgain(), true)
    this.listener.refusal(subject)
  }

  /** One at a time, so that an error has one cause, and only until the server says no again. */
  async #tryAgain(): Promise<void> {
    for (const subject of this.refused) {
      if (this.nats.isClosed()) return
      if (this.#subscriptions.has(subject)) await this.subscribe(subject)
      else {
        // Routers ignore an empty message.
        this.nats.publish(subject)
        await this.#confirm(subject)
      }
      if (!this.refused.delete(subject)) continue
      // It goes last, so that it does not keep the others from their turn.
      this.refused.add(subject)
      break
    }
    this.#retry = this.refused.size ? after(RETRY, () => void this.#tryAgain(), true) : undefined
  }
}
