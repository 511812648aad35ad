import { after, now, type Timer } from '../util/time.js'

/** Silence is counted in tenths of the `heartbeat` option. By default a tenth is one second. */
const TENTHS = 10
/** After so many tenths it pings, and gives the link up. */
const [PING, GIVE_UP] = [4, 8]
/** An end that can dial a second link pings sooner, and suspects the link after so many tenths or more. */
const [EARLY_PING, SUSPECT] = [2, 3]
/** It does so only once a ping has been unanswered for this many milliseconds, and four round trips. */
const ANSWER_TIME = 1500
/** The estimate of the round trip grows by doubling, and by this many milliseconds. */
const RTT_STEP = 100
/** How much slower it beats while nothing depends on the link. */
const IDLE_FACTOR = 5

/** The end whose link a heartbeat watches. */
export interface Watched {
  /** Whether anything depends on the link, so that its loss must be noticed soon. */
  readonly inUse: boolean
  ping(): void
  /** The link may be dead or, with false, has answered after all. */
  suspect?(silent: boolean): void
  fellSilent(): void
}

export interface HeartbeatOptions {
  /** Milliseconds within which a silent link is given up. 0 turns the heartbeat off. */
  readonly heartbeat: number
  /** Whether it may take longer while the link is not in use. */
  readonly slowsWhenIdle?: boolean
  /** Whether this end can dial a second link, and so wants to hear of a suspicion. */
  readonly redials?: boolean
  readonly unref?: boolean
}

/**
 * Notices a link that has gone silent: it suspects it early, and gives it up late. It counts its own ticks and not the time, so
 * a blocked event loop or a throttled tab makes it slower to notice, but never makes it blame the other end.
 *
 * Each end pings before it judges, and any end answers a ping. So the two need not agree on how fast they beat.
 */
export class Heartbeat {
  readonly #watched: Watched
  readonly #options: HeartbeatOptions
  #patience = 1
  #heard = false
  /** Tenths for which nothing has come. */
  #silent = 0
  /** The first ping that is still unanswered. */
  #ping: { readonly at: number; ticks: number; suspected: boolean; probe: boolean } | undefined
  #lastRtt = 0
  #rtt = 0
  /** Tenths from one tick to the next. */
  #stride = 0
  #timer: Timer | undefined

  constructor(watched: Watched, options: HeartbeatOptions) {
    this.#watched = watched
    this.#options = options
  }

  /**
   * Milliseconds from a ping to its answer. It is the lower of the last two, so one stall does not count. It also grows only
   * step by step, as a busy link is pinged only when it stalls, and so may have nothing but stalls to go by.
   */
  get rtt(): number {
    return this.#rtt
  }

  /** Whether it suspects the link now. */
  get suspects(): boolean {
    return !!this.#ping?.suspected
  }

  /** `patience` multiplies the time after which it gives up. */
  start(patience: number): void {
    this.stop()
    this.#patience = patience
    this.#silent = 0
    this.#heard = false
    if (this.#options.heartbeat) this.#wind(1)
  }

  stop(): void {
    clearTimeout(this.#timer)
    this.#timer = this.#ping = undefined
  }

  /** To be called whenever anything arrives. */
  heard(): void {
    const ping = this.#ping
    this.#heard = true
    if (!ping) return
    const rtt = now() - ping.at
    this.#ping = undefined
    this.#rtt = Math.min(rtt, this.#lastRtt)
    this.#lastRtt = Math.min(rtt, 2 * this.#rtt + RTT_STEP)
    if (ping.suspected) this.#watched.suspect?.(false)
  }

  /** To be called when a ping goes out for another reason. */
  pinged(): void {
    this.#ping ??= { at: now(), ticks: 0, suspected: false, probe: false }
  }

  /** Pings now, and watches for the answer as if the link were in use. */
  probe(): void {
    if (!this.#timer) return
    this.pinged()
    Object.assign(this.#ping ?? {}, { probe: true })
    this.#silent = Math.max(this.#silent, SUSPECT)
    this.#heard = false
    this.#watched.ping()
  }

  #tick(): void {
    const { heartbeat, slowsWhenIdle, redials } = this.#options
    const ping = this.#ping
    const inUse = ping?.probe || this.#watched.inUse
    const factor = slowsWhenIdle && !inUse ? IDLE_FACTOR : 1
    const early = redials && inUse
    const unanswered = ping ? ++ping.ticks * this.#stride : 0
    this.#silent = this.#heard ? 0 : this.#silent + this.#stride
    this.#heard = false
    if (this.#silent >= GIVE_UP * factor * this.#patience && unanswered >= GIVE_UP - PING) {
      this.stop()
      this.#watched.fellSilent()
      return
    }
    this.#wind(factor)
    if (this.#silent < (early ? EARLY_PING : PING * factor)) return
    this.pinged()
    this.#watched.ping()
    if (!early || !ping || ping.suspected || ping.ticks < 2 || this.#silent < SUSPECT) return
    ping.suspected = (unanswered * heartbeat) / TENTHS >= ANSWER_TIME + 4 * this.#rtt
    if (ping.suspected) this.#watched.suspect?.(true)
  }

  /** A listener has thousands of these, so it ticks less often. In Node it uses one timer again, which makes no garbage. */
  #wind(factor: number): void {
    const { heartbeat, redials, unref } = this.#options
    const stride = redials ? 1 : 2 * factor
    if (stride === this.#stride && this.#timer?.refresh?.()) return
    this.#stride = stride
    clearTimeout(this.#timer)
    this.#timer = after((stride * heartbeat) / TENTHS, () => this.#tick(), unref)
  }
}
