import { after, nextTask, type Timer } from '../link/time.js'
import { Respite } from './respite.js'
import { SLICE, Tier, type TurnTaker } from './tier.js'

/** About what the tiers take of a pass together. Sockets that wait to be accepted get as much between two passes. */
const PASS = 4 * SLICE

/** The most times that the guests' part of a pass is multiplied. */
const MAX_STRETCH = 16

/** Hands out the turns of one listener. Each tier has its part of a pass, however many are in it. */
export class Turns {
  readonly #tiers = {
    guests: new Tier(2 * SLICE, 'short'),
    small: new Tier(SLICE, 'short'),
    light: new Tier(SLICE, 'long'),
    heavy: new Tier(SLICE, 'long'),
  }
  readonly #respite = new Respite()
  #scheduled = false
  #wake: Timer | undefined
  #accepting = false
  #passedAt = 0
  #passes = 0
  /** For how many milliseconds the last round had to wait for the event loop. */
  #waited = 0
  /** Milliseconds of work since the last pass began. */
  #worked = 0

  /** Whether heavy users are waiting, for each other or for the light ones. */
  get contested(): boolean {
    return this.#tiers.heavy.size > 0 || this.#respite.on
  }

  /** Whether so much has been done in this pass that even light users should wait for the next. */
  get crowded(): boolean {
    return this.#worked > PASS
  }

  /** How many passes there have been. */
  get passes(): number {
    return this.#passes
  }

  /** Told of all work, within a turn or not. */
  worked(taker: TurnTaker, ms: number): void {
    this.#worked += ms
    this.#respite.worked({ light: taker.tier !== 'heavy' }, ms)
  }

  /** A socket has been accepted, so more may wait. Node takes one in each round of its loop, so the next is kept short. */
  hurry(): void {
    this.#accepting = true
  }

  ask(taker: TurnTaker): void {
    this.#tiers[taker.tier].add(taker)
    this.#schedule()
  }

  #schedule(): void {
    const { guests, small, light, heavy } = this.#tiers
    const urgent = guests.size + small.size + light.size
    if (this.#scheduled || !(urgent + heavy.size)) return
    const rest = urgent ? 0 : this.#respite.left
    clearTimeout(this.#wake)
    this.#scheduled = !rest
    const asked = performance.now()
    if (rest) this.#wake = after(rest, () => this.#schedule())
    else nextTask(() => this.#round(performance.now() - asked))
  }

  async #round(waited: number): Promise<void> {
    const accepting = this.#accepting
    const hurried = accepting && performance.now() - this.#passedAt < PASS
    this.#accepting = false
    // Thousands of busy sockets make every round long, and a fixed part would leave the guests to time out. One long
    // round is a collection or a large message.
    const stretch = Math.min(Math.max(Math.min(waited, this.#waited) / PASS, 1), MAX_STRETCH)
    this.#waited = waited
    if (!hurried) await this.#pass(accepting, stretch)
    this.#scheduled = false
    this.#schedule()
  }

  async #pass(accepting: boolean, stretch: number): Promise<void> {
    const { guests, small, light, heavy } = this.#tiers
    const again: TurnTaker[] = []
    this.#passes++
    this.#worked = 0
    this.#respite.advance()
    await small.serve(again)
    // All guests share two clocks, so a slice for each would leave most of their part unused.
    await guests.serve(undefined, stretch)
    await light.serve(again)
    if (!this.#respite.on) await heavy.serve(again, accepting ? 1 / 4 : 1)
    for (const taker of again) this.ask(taker)
    this.#passedAt = performance.now()
  }
}
