import type { Invocation } from '../../calls/invocation.js'
import type { Credentials, Identity, KiteInfo } from '../../wire/description.js'
import type { Channel } from '../channel.js'
import type { Connection } from '../connection.js'
import type { Context } from './method.js'

/** Every member is worked out when it is asked for. */
export class CallContext implements Context {
  readonly #invocation: Invocation
  readonly #channel: Channel

  constructor(invocation: Invocation, channel: Channel) {
    this.#invocation = invocation
    this.#channel = channel
  }

  /** For the methods that kitemesh itself offers. */
  static channelOf(ctx: Context): Channel {
    return (ctx as CallContext).#channel
  }

  get method(): string {
    return this.#invocation.method
  }

  get args(): unknown[] {
    return this.#invocation.args
  }

  set args(args: unknown[]) {
    this.#invocation.args = args
  }

  get kite(): KiteInfo {
    return this.#channel.info
  }

  get identity(): Identity | undefined {
    return this.#channel.identityOf(this.#invocation)
  }

  get authentication(): Credentials | undefined {
    return this.#channel.authentication
  }

  get connection(): Connection {
    return this.#channel.connection
  }

  get signal(): AbortSignal {
    return this.#invocation.signal
  }

  get deadline(): number | undefined {
    return this.#invocation.timeout ? Math.round(Date.now() + this.#invocation.remaining) : undefined
  }

  get meta(): Readonly<Record<string, string>> {
    return this.#invocation.meta ?? {}
  }
}
