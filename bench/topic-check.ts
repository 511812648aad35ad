import type { Kite, Subscription } from 'kitemesh'

/** `after` is the number of the last message that the listener had confirmed. */
interface Numbered {
  n: number
  after: number
}

/** In milliseconds. A gap may come before messages that wait to be read. */
const NEAR = 15_000

/** Gives what publishes the next message. It is to be awaited before it is called again. */
export function numberer(kite: Kite, topic: string): () => Promise<void> {
  let [n, after] = [0, 0]
  return () =>
    kite
      .topic<Numbered>(topic)
      .publish({ n: ++n, after })
      .then(
        () => {
          after = n
        },
        () => {},
      )
}

/** Reads such messages, and counts what must not happen. */
export class TopicCheck {
  heard = 0
  /** Those that came twice, or out of order. */
  doubled = 0
  readonly #gaps: number[] = []
  readonly #holes: number[] = []

  constructor(subscription: Subscription<Numbered>) {
    subscription.on('gap', () => this.#gaps.push(Date.now()))
    void this.#read(subscription)
  }

  get gaps(): number {
    return this.#gaps.length
  }

  /** Runs of missing messages, and those of them with no gap near. */
  get holes(): { all: number; silent: number } {
    const silent = this.#holes.filter((hole) => !this.#gaps.some((gap) => Math.abs(gap - hole) < NEAR))
    return { all: this.#holes.length, silent: silent.length }
  }

  async #read(subscription: Subscription<Numbered>): Promise<void> {
    let last: number | undefined
    for await (const { value } of subscription) {
      this.heard++
      if (value.n <= Number(last)) this.doubled++
      if (value.after > Number(last)) this.#holes.push(Date.now())
      last = value.n
    }
  }
}

export type TopicTally = Record<'heard' | 'doubled' | 'gaps' | 'holes' | 'silent', number>

export function tallyOf(checks: TopicCheck[]): TopicTally {
  const sum = (count: (check: TopicCheck) => number): number => checks.reduce((all, check) => all + count(check), 0)
  return {
    heard: sum(({ heard }) => heard),
    doubled: sum(({ doubled }) => doubled),
    gaps: sum(({ gaps }) => gaps),
    holes: sum(({ holes }) => holes.all),
    silent: sum(({ holes }) => holes.silent),
  }
}

/** A store that outlives its routers may lose nothing and raise no gap. One in memory must say so when it has lost something. */
export const isFaulty = ({ heard, doubled, gaps, holes, silent }: TopicTally, durable: boolean): boolean =>
  !heard || doubled + (durable ? gaps + holes : silent) > 0
