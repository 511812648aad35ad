import { toText } from '../link/bytes.js'
import { type ParsedMessage, parseMessage } from './json.js'

/** From this size on, weighing a message, parsing it and acting on it may each take a turn. */
const LARGE = 256 * 1024

/** Whose messages they are. */
interface Recipient {
  /** Throws past a limit. */
  weigh(text: string): number
  act(message: ParsedMessage): void
  /** Told what any step throws. */
  fail(thrown: unknown): void
  breathe(): Promise<void> | undefined
  ended(): boolean
}

/** Reads an older end's messages, in the order in which they came. */
export class MessageReader {
  readonly #recipient: Recipient
  /** The steps that are left of a message which waits for a turn. */
  #steps: Iterator<void> | undefined
  #weight = 0

  constructor(recipient: Recipient) {
    this.#recipient = recipient
  }

  /** About what that message takes. */
  get weight(): number {
    return this.#weight
  }

  read(data: Uint8Array | string): void {
    this.finish()
    this.#steps = this.#stepsFor(toText(data))
    if (data.length < LARGE) this.finish()
    else this.#goOn()
  }

  /** Cuts the wait short, for whatever follows on the link. */
  finish(): void {
    while (this.#steps) this.#step()
  }

  #goOn(): void {
    while (this.#steps) {
      this.#step()
      const turn = this.#steps && this.#recipient.breathe()
      if (turn) return void turn.then(() => this.#goOn())
    }
  }

  #step(): void {
    const steps = this.#steps
    this.#steps = undefined
    try {
      if (!this.#recipient.ended() && !steps?.next().done) this.#steps = steps
    } catch (thrown) {
      this.#recipient.fail(thrown)
    }
    if (!this.#steps) this.#weight = 0
  }

  *#stepsFor(text: string): Generator<void> {
    const weight = this.#recipient.weigh(text)
    this.#weight = text.length
    yield
    const message = parseMessage(text, weight)
    this.#weight += weight
    yield
    this.#weight = 0
    if (message) this.#recipient.act(message)
  }
}
