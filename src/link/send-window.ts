/** The queueing delay that a window allows: `share` times the base RTT, plus `ms` milliseconds. */
export interface Slack {
  readonly share: number
  readonly ms: number
  /** The largest window, in bytes. */
  readonly most: number
}

const FIRST_WINDOW = 32 * 1024
const CHUNKS_PER_WINDOW = 8
const MIN_CHUNK = 2048
export const FIRST_CHUNK = FIRST_WINDOW / CHUNKS_PER_WINDOW
/** Added to what the measurements give, so that a window which has been squeezed can always grow again. */
const FLOOR = 4096
/** Between two confirmations, up to this many bytes of a light flow may be presumed delivered without a mark. */
const PRESUMED = 3 * FIRST_WINDOW
/** While nothing waits on the path, a window grows this many times in a round trip. */
const GROWTH = 2.5
/** Milliseconds after which the base RTT is measured again, and of idleness after which the window and rates are reset. */
const [BASE_LASTS, IDLE] = [10_000, 30_000]

/** A place in the flow whose arrival the other end will confirm. */
interface Mark {
  readonly number: number
  readonly position: number
  readonly at: number
  /** The bytes in flight when the mark was sent, and the milliseconds over which they were sent. */
  readonly behind: number
  readonly sendingTook: number
  /** When the first byte after the previous mark was sent. */
  readonly startedAt: number
  /** Whether the window was holding its sender back. Without that, a low rate says nothing of the path. */
  readonly filled: boolean
  /** Whether the path was empty when it was sent, so that its RTT is the base RTT. */
  readonly alone: boolean
}

/**
 * A congestion window: how many bytes may be in flight. It tracks the bandwidth-delay product plus some slack, so that a
 * long path stays busy and a slow one builds no long queue. It does no I/O. The caller sends a mark whenever one is
 * `due`, and passes the other end's confirmation to `confirm`.
 */
export class SendWindow {
  readonly #slack: Slack
  readonly #now: () => number
  readonly #marks: Mark[] = []
  #size = FIRST_WINDOW
  #sent = 0
  #marked = 0
  #confirmed = 0
  #startedAt = 0
  #presumable = 0
  #lastNumber = 0
  #heardAt = 0
  /** The base RTT (that of an empty path), when that measurement expires, and the largest window since it was taken. */
  #base = Infinity
  #baseUntil = -Infinity
  #peak = 0
  /** The best rate, in bytes per millisecond, of this period and of the last. */
  #rates: [number, number] = [0, 0]
  #periodAt = 0
  /**
   * `emptying`: sending stops until the path is empty, to measure the base RTT. `empty`: the mark that measures it is
   * due.
   */
  #state: 'flowing' | 'emptying' | 'empty' = 'empty'

  constructor(slack: Slack, now: () => number) {
    this.#slack = slack
    this.#now = now
  }

  get size(): number {
    return this.#size
  }

  /** The most that should go out in one piece. */
  get chunkSize(): number {
    return Math.max(Math.floor(this.#size / CHUNKS_PER_WINDOW), MIN_CHUNK)
  }

  get open(): boolean {
    return !this.#marks.length || (this.#state === 'flowing' && this.#sent - this.#confirmed < this.#size)
  }

  get due(): boolean {
    const unmarked = this.#sent - this.#marked
    // A flow whose marks are all answered is a light one, and needs few.
    const worthAMark = this.#marks.length ? this.chunkSize : this.#size / 2
    return (
      this.#state === 'empty' || unmarked >= worthAMark || (unmarked > 0 && this.#sent - this.#confirmed >= this.#size)
    )
  }

  /** The number of the last mark, while that is unconfirmed. */
  get awaited(): number | undefined {
    return this.#marks.at(-1)?.number
  }

  sent(bytes: number): void {
    if (this.#sent - this.#marked >= MIN_CHUNK && !this.#marks.length) this.#presume()
    if (this.#sent === this.#marked) this.#startedAt = this.#now()
    this.#sent += bytes
  }

  /** Gives the number that the other end is to confirm. */
  mark(): number {
    const [at, position] = [this.#now(), this.#sent]
    const startedAt = position > this.#marked ? this.#startedAt : at
    const sendingTook = at - (this.#marks[0]?.startedAt ?? startedAt)
    const alone = this.#state === 'empty'
    if (!this.#marks.length && at - this.#heardAt > IDLE) this.#forget()
    if (alone) this.#state = 'flowing'
    const [number, behind] = [++this.#lastNumber, position - this.#confirmed]
    this.#marks.push({
      number,
      position,
      at,
      behind,
      sendingTook,
      startedAt,
      filled: behind >= 0.8 * this.#size,
      alone,
    })
    this.#marked = position
    return number
  }

  /** Takes a number modulo 2³², which confirms every mark up to it. */
  confirm(number: number): void {
    const now = this.#now()
    let mark: Mark | undefined
    while (this.#marks[0] && ((number - this.#marks[0].number) | 0) >= 0) {
      mark = this.#marks.shift() as Mark
      if (mark.alone) this.#measureBase(now - mark.at, now)
    }
    if (!mark) return
    this.#confirmed = mark.position
    this.#heardAt = now
    this.#presumable = mark.filled ? 0 : PRESUMED
    if (this.#state === 'flowing' && !mark.alone) this.#resize(mark, now)
    // If the window has halved, the RTT may have risen with no loss of bandwidth, so the base RTT is measured again.
    const doubtful = now > this.#baseUntil || 2 * this.#size < this.#peak
    if (mark.filled && doubtful) this.#state = 'emptying'
    if (this.#state === 'emptying' && !this.#marks.length) this.#state = 'empty'
  }

  /** Bytes that the path has had the time to deliver, at a rate that it has shown, need no mark. */
  #presume(): void {
    const unmarked = this.#sent - this.#marked
    if (unmarked > this.#presumable) return
    const carried = Math.max(...this.#rates) * (this.#now() - this.#startedAt - this.#base)
    if (!(carried >= unmarked)) return
    this.#presumable -= unmarked
    this.#marked = this.#confirmed = this.#sent
  }

  #measureBase(roundTrip: number, now: number): void {
    // A jump in RTT may be others' traffic queueing on a path that has slowed. The old rates times the new RTT would give
    // a huge window.
    const jumped = roundTrip > 2 * this.#base + this.#slack.ms
    if (jumped) this.#rates = [0, 0]
    this.#base = roundTrip
    this.#baseUntil = now + (jumped ? 2 * roundTrip : BASE_LASTS + Math.min(20 * roundTrip, BASE_LASTS))
    this.#periodAt = now
    this.#peak = this.#size
  }

  #resize({ at, behind, sendingTook, filled }: Mark, now: number): void {
    const { share, ms, most } = this.#slack
    const roundTrip = now - at
    const base = Math.min(this.#base, roundTrip)
    const periods = (now - this.#periodAt) / (100 + 3 * base)
    if (filled && periods > 1) {
      this.#rates = [0, periods > 3 ? 0 : this.#rates[0]]
      this.#periodAt = now
    }
    const rate = behind / Math.max(roundTrip, filled ? 0 : sendingTook, 1)
    this.#rates[0] = Math.max(this.#rates[0], rate)
    const queued = roundTrip > 1.08 * base + 5
    const steady = Math.max(...this.#rates) * ((1 + share) * base + ms)
    const wanted = Math.max(steady, queued ? 0 : GROWTH * rate * base) + FLOOR
    this.#size = Math.min(filled && queued ? wanted : Math.max(wanted, this.#size), most)
    this.#base = base
    this.#peak = Math.max(this.#peak, this.#size)
  }

  #forget(): void {
    this.#size = this.#peak = FIRST_WINDOW
    this.#rates = [0, 0]
  }
}
