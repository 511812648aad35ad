import { after, nextTask, type Timer } from '../link/time.js'
import { Respite } from './respite.js'

/** Milliseconds of work for one user, after which the others get the event loop. */
export const SLICE = 4

/** The longest that heavy users are put off for the sake of new sockets. */
const PUT_OFF = 16 * SLICE

const COMPARED = 128

/** Someone whose work waits for a turn. */
export interface TurnTaker {
  /** Whether it has had little time of late. */
  readonly light: boolean
  /** Rises with the time that it has had, and falls while it wants none. */
  readonly debt: number
  /** Works for about a slice. Resolves to whether it has more to do. */
  takeTurn(): Promise<boolean>
}

/** Of those that have waited longest, the one that has had least. */
function mostDeserving(queue: ReadonlySet<TurnTaker>): TurnTaker | undefined {
  let [best, seen] = [undefined as TurnTaker | undefined, 0]
  for (const taker of queue) {
    if (!taker.debt) return taker
    if (!best || taker.debt < best.debt) best = taker
    if (++seen === COMPARED) break
  }
  return best
}

/**
 * Hands out the turns of one listener. Each pass of the event loop gets a slice for light users and a slice for heavy
 * ones, however many they are, as Node accepts only one socket in each pass.
 */
export class Turns {
  readonly #light = new Set<TurnTaker>()
  readonly #heavy = new Set<TurnTaker>()
  readonly #respite = new Respite()
  #scheduled = false
  #wake: Timer | undefined
  #accepting = false
  #heavyAt = 0
  #passes = 0
  /** Milliseconds of work since the last pass began. */
  #worked = 0

  /** Whether heavy users are waiting, for each other or for the light ones. */
  get contested(): boolean {
    return this.#heavy.size > 0 || this.#respite.on
  }

  /** Whether so much has been done in this pass that even light users should wait for the next. */
  get crowded(): boolean {
    return this.#worked > 4 * SLICE
  }

  /** How many passes there have been. */
  get passes(): number {
    return this.#passes
  }

  /** Told of all work, within a turn or not. */
  worked(taker: TurnTaker, ms: number): void {
    this.#worked += ms
    this.#respite.worked(taker, ms)
  }

  /** A socket has been accepted, so more may wait. For their sake the next pass is kept short. */
  hurry(): void {
    this.#accepting = true
  }

  ask(taker: TurnTaker): void {
    ;(taker.light ? this.#light : this.#heavy).add(taker)
    this.#schedule()
  }

  #schedule(): void {
    if (this.#scheduled || !(this.#light.size + this.#heavy.size)) return
    const rest = this.#light.size ? 0 : this.#respite.left
    clearTimeout(this.#wake)
    this.#scheduled = !rest
    if (rest) this.#wake = after(rest, () => this.#schedule())
    else nextTask(() => this.#pass())
  }

  /** Gives turns for about a slice. Those who have more to do are added to `again`. */
  async #serve(queue: Set<TurnTaker>, again: TurnTaker[]): Promise<void> {
    const until = this.#worked + SLICE
    for (let taker = mostDeserving(queue); taker; taker = mostDeserving(queue)) {
      queue.delete(taker)
      if (await taker.takeTurn()) again.push(taker)
      if (this.#worked > until) break
    }
  }

  async #pass(): Promise<void> {
    const again: TurnTaker[] = []
    const hurried = this.#accepting && performance.now() - this.#heavyAt < PUT_OFF
    this.#accepting = false
    this.#passes++
    this.#worked = 0
    this.#respite.advance()
    await this.#serve(this.#light, again)
    if (!hurried && !this.#respite.on) {
      await this.#serve(this.#heavy, again)
      this.#heavyAt = performance.now()
    }
    for (const taker of again) this.ask(taker)
    this.#scheduled = false
    this.#schedule()
  }
}
