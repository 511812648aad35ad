import type { Link } from '../link/link.js'
import { after, noop, type Timer } from '../link/time.js'
import { HeldLink } from '../session/held-link.js'
import type { Pacing } from '../session/trunk.js'
import type { Identity, KiteInfo } from '../wire/description.js'
import { KiteError } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import type { Channel, ChannelObserver } from './channel.js'
import type { Present } from './credentials.js'
import type { Guard } from './guard.js'
import type { Host } from './host.js'

/** Who is at the other end of a circuit, in the word of the router. */
export interface Stamp {
  kite: KiteInfo
  identity: Identity | undefined
}

/** How one end means to meet the other on a new link. */
export interface Meeting {
  readonly host: Host
  readonly handshake: Handshake
  /** See `Rank`. */
  readonly rank: number
  /** Whether the link was made elsewhere, so that its first message may have been missed. */
  readonly wrapped?: boolean
  /** Given for a link between two kites that someone has introduced. There is then no greeting. */
  readonly stamp?: () => Stamp
  readonly present?: Present
  readonly guard?: Guard
  /** The session to take up again. */
  readonly resume?: Channel
  /** False where no other link can follow this one. */
  readonly resumable: boolean
  readonly unlisted?: boolean
  readonly observer?: ChannelObserver
  /** What a listener is, beyond a kite. */
  readonly role?: { name: 'router' | 'kontrol'; clustered: boolean; pacing?: Pacing }
  /** A listener's last word on an authenticated channel, before it is linked. Throws to refuse. */
  admit?(channel: Channel): void | Promise<void>
}

/** Until it is accepted, the end that opened has no reason to send more than its one frame. */
const STRANGER_BYTES = 1024 * 1024
/** The end that accepted may send a full window at once. */
const ACCEPTED_BYTES = 16 * 1024 * 1024

/** One attempt to turn a link into a channel, with a time limit on all of it. */
export class Handshake {
  /** Rejects if the attempt fails or is stopped, and resolves just before the channel is linked. */
  readonly outcome: Promise<void>
  readonly #timer: Timer
  readonly #host: Host
  #link: HeldLink | undefined
  #state: 'running' | 'done' | Error = 'running'
  #resolve = noop
  #reject: (error: Error) => void = noop

  constructor(host: Host, timeout = host.limits.handshakeTimeout) {
    this.#host = host
    this.outcome = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.#timer = after(timeout, () => this.abort(new Error(`no handshake within ${timeout} ms`)))
    host.handshakes.add(this)
  }

  /** Puts a link under this attempt's time limit. */
  hold(link: Link, rank: number): HeldLink {
    this.#link = new HeldLink(link, rank === Rank.listener ? STRANGER_BYTES : ACCEPTED_BYTES)
    if (this.#state instanceof Error) this.#link.abort(this.#state)
    this.#link.check()
    return this.#link
  }

  /** Throws if the attempt has been stopped. */
  check(): void {
    if (this.#state instanceof Error) throw this.#state
  }

  /** Throws if the attempt has been stopped. Otherwise nothing can stop it any more. */
  complete(): void {
    this.check()
    this.#end('done')
    this.#resolve()
  }

  /** `gently` lets a refusal that was just sent reach the other end. */
  abort(error: Error, gently = false): void {
    if (this.#state !== 'running') return
    const type = error instanceof KiteError ? error.type : undefined
    if (gently) this.#link?.close()
    else this.#link?.abort(error, type === 'tooLarge' ? type : type === 'invalidResponse' ? 'malformed' : 'dead')
    this.#end(error)
    this.#reject(error)
  }

  #end(state: 'done' | Error): void {
    this.#state = state
    clearTimeout(this.#timer)
    this.#host.handshakes.delete(this)
  }
}
