import type { ClientInfo } from '../link/client-info.js'
import type { Link } from '../link/link.js'
import { HeldLink } from '../session/held-link.js'
import type { Batching } from '../session/trunk.js'
import { after, noop, type Timer } from '../util/time.js'
import type { KiteInfo } from '../wire/description.js'
import { KiteError } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import { pastLimit } from '../wire/limits.js'
import type { Stamp } from '../wire/stamp.js'
import type { Ability } from './abilities.js'
import type { Connection, ConnectionObserver, Limiter, LocalEnd } from './connection.js'
import type { CredentialSource } from './credentials.js'
import type { Guard } from './guard.js'

/** This end's options for the handshake on a new link. */
export interface HandshakeOptions {
  /** See `Rank`. */
  readonly rank: number
  /** Whether the link was made elsewhere, so that its first message may have been missed. */
  readonly wrapped?: boolean
  /**
   * Says who the other end is, where that is known already, as from the router on a circuit. The greeting is then
   * skipped.
   */
  readonly stamp?: () => Stamp
  readonly present?: CredentialSource
  readonly guard?: Guard
  /** The connection to take up again. */
  readonly resume?: Connection
  /** See `Incarnation`. */
  readonly serial?: number
  readonly returning?: boolean
  /** Told when the other end has greeted, or a router has been asked for it. */
  onAnswer?(): void
  /** False where no other link can follow this one. */
  readonly resumable: boolean
  /** Asks the other end to keep this one out of its registry. */
  readonly unlisted?: boolean
  /** Marks a connection of the listener's own, which the application is not shown. */
  readonly internal?: boolean
  readonly dialler?: ConnectionObserver
  /** Set if this end is a router or kontrol. */
  readonly role?: Role
  /** What this end says that it can do. */
  readonly abilities?: readonly Ability[]
  readonly limiter?: Limiter
  /** A listener's epoch of rights. See `Rights`. */
  epoch?(): number | undefined
  /** The id of a listener's store of topics. */
  store?(): string | undefined
  /** The kite that is being dialled, where a listing names it. */
  readonly callee?: KiteInfo
  /** Whether a plain session will do under a seal, if the other end turns out to be a router or kontrol. */
  readonly mayBeRouter?: boolean
  /** How the link came to a listener. */
  readonly client?: ClientInfo
  /**
   * Called just before the connection is linked or, for a hidden one in an older dialect, when it logs in. Throws to
   * refuse.
   */
  onLogin?(connection: Connection): void
  /** Told when an older kite that must log in makes a call without doing so. */
  onUnauthenticatedCall?(): void
  /** A listener's last word on an authenticated connection, before it is linked. Throws to refuse. */
  admit?(connection: Connection): void | Promise<void>
}

export interface Role {
  readonly name: 'router' | 'kontrol'
  readonly clustered: boolean
  /** Given where its links carry circuits. */
  readonly batching?: Batching
}

export const tooSlow = (timeout: number): KiteError =>
  pastLimit('limits.handshakeTimeout', `no handshake within ${timeout} ms`, 'disconnect')

/**
 * The cap on what a listener buffers during a handshake. Until it is accepted, a client needs to send only its `open`
 * frame.
 */
const STRANGER_BYTES = 1024 * 1024
/** The cap at any other end. It is larger, as a full window of data may follow the `accept` frame at once. */
const ACCEPTED_BYTES = 16 * 1024 * 1024

/** One attempt to turn a link into a connection, with a time limit on all of it. */
export class Handshake {
  /** Rejects if the attempt fails or is stopped, and resolves just before the connection is linked. */
  readonly outcome: Promise<void>
  readonly #timer: Timer
  readonly #onEnd: () => void
  #link: HeldLink | undefined
  #state: 'running' | 'done' | Error = 'running'
  #committed = false
  #resolve = noop
  #reject: (error: Error) => void = noop

  constructor(
    readonly local: LocalEnd,
    readonly options: HandshakeOptions,
    onEnd: () => void,
  ) {
    const timeout = local.settings.limits.handshakeTimeout
    this.#onEnd = onEnd
    this.outcome = new Promise((resolve, reject) => {
      this.#resolve = resolve
      this.#reject = reject
    })
    this.#timer = after(timeout, () => this.abort(tooSlow(timeout)), local.settings.unref)
  }

  /** Whether `open` has been sent, after which the other end may have moved the session to this link. */
  get committed(): boolean {
    return this.#committed
  }

  commit(): void {
    this.#committed = true
  }

  /** Puts a link under this attempt's time limit. */
  hold(link: Link): HeldLink {
    const room = this.options.rank === Rank.listener ? STRANGER_BYTES : ACCEPTED_BYTES
    this.#link = new HeldLink(link, room, (error) => this.abort(error))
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
    this.#onEnd()
  }
}
