/** Work that takes this many milliseconds in one go has kept everyone else waiting. */
const LONG = 32
/** A respite lasts one part in this many of the work that earned it. */
const PART = 6

/**
 * A pause for heavy users after one of them has held the event loop for long. A relayed call crosses a router twice, and
 * would otherwise wait for such work both times. There is no pause unless a light user turns out to have been waiting.
 */
export class Respite {
  /** `earned` until the next pass of the event loop, and `listening` during that, in which sockets are read. */
  #state: 'none' | 'earned' | 'listening' = 'none'
  #length = 0
  #wanted = false
  #until = 0

  /** Whether heavy users must wait for now. */
  get on(): boolean {
    return this.#state !== 'none' || this.left > 0
  }

  /** In milliseconds, once it is known to be wanted. */
  get left(): number {
    return this.#until && Math.max(this.#until - performance.now(), 0)
  }

  worked(user: { readonly light: boolean }, ms: number): void {
    if (ms > LONG) {
      this.#state = 'earned'
      this.#length = Math.min(ms / PART, LONG)
      this.#wanted = false
    } else if (this.#state !== 'none') this.#wanted ||= user.light
  }

  /** To be called once in each pass. */
  advance(): void {
    if (this.#state === 'listening' && this.#wanted) this.#until = performance.now() + this.#length
    else if (!this.left) this.#until = 0
    this.#state = this.#state === 'earned' ? 'listening' : 'none'
  }
}
