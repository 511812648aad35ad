import { type Identity, type KiteInfo, randomId } from '../wire/description.js'
import type { KiteError } from '../wire/error.js'
import type { Channel } from './channel.js'
import { Emitter } from './emitter.js'
import type { Kite } from './kite.js'

/** The events of a `Connection`. */
export interface ConnectionEvents {
  /** The session has moved to a link of another kind. */
  transport: [name: string]
  /** The session is over, and will not resume. */
  close: [reason: KiteError]
}

/** A session with another kite. It outlives the links that carry it. */
export class Connection extends Emitter<ConnectionEvents> {
  readonly #channel: Channel
  #id: string | undefined

  /** @internal */
  constructor(channel: Channel) {
    super(channel.host.log)
    this.#channel = channel
  }

  /** Names this connection. The other kite's id is `info.id`. */
  get id(): string {
    this.#id ??= randomId()
    return this.#id
  }

  /** The other end, to call. */
  get kite(): Kite {
    this.#channel.otherEnd ??= this.#channel.host.platform.kite(this.#channel)
    return this.#channel.otherEnd
  }

  /** The other kite's description. */
  get info(): KiteInfo {
    return this.#channel.info
  }

  /** Who the other kite was verified to be, if anyone checked. */
  get identity(): Identity | undefined {
    return this.#channel.identity
  }

  /** The name of the current link: `websocket`, `relay`, `webrtc` and so on. */
  get transport(): string {
    return this.#channel.transport
  }

  /** The same as `id`, under the name that kite.js gives it. */
  getId(): string {
    return this.id
  }

  /** Ends the session. Open calls fail at once, at both ends. */
  close(): Promise<void> {
    this.#channel.close()
    return this.#channel.closed
  }
}
