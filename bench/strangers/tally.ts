/** Why a router said no, as a client heard it. */
export interface Refusal {
  type?: string
  limit?: string
  message: string
}

/** What the clients of one load saw. */
export interface Seen {
  served: number
  /** Refusals that named a limit, by that name. */
  named: Record<string, number>
  /** Other refusals, by their error's type, or else their text. */
  unnamed: Record<string, number>
  /** Sockets that were closed where nothing could carry a reason. */
  wordless: number
  slowestRefusal: number
  /** Outcomes that the load rules out, and how often each came. */
  wrong: Record<string, number>
  /** Whether its time was up while it still waited for the router. */
  timedOut: boolean
}

const raise = (counts: Record<string, number>, key: string): void => {
  counts[key] = (counts[key] ?? 0) + 1
}

/** A close reason or a page of text has no fields, and ends with the limit in brackets. */
const limitOf = ({ limit, message }: Refusal): string | undefined =>
  limit ?? /\(([a-z][\w.]*)\)$/.exec(message.trim())?.[1]

export const sum = (counts: Record<string, number>): number => Object.values(counts).reduce((a, b) => a + b, 0)

export const refusalsIn = ({ named, unnamed, wordless }: Seen): number => sum(named) + sum(unnamed) + wordless

/** Counts outcomes until the load stops. What its own leaving causes is not the router's doing. */
export class Tally {
  readonly #seen: Seen = {
    served: 0,
    named: {},
    unnamed: {},
    wordless: 0,
    slowestRefusal: 0,
    wrong: {},
    timedOut: false,
  }

  get seen(): Seen {
    return structuredClone(this.#seen)
  }

  served(): void {
    this.#seen.served++
  }

  /** `since` is when the limit was passed. With no `refusal`, the socket closed where no reason could come. */
  refused(refusal: Refusal | undefined, since: number): void {
    const seen = this.#seen
    const limit = refusal && limitOf(refusal)
    seen.slowestRefusal = Math.max(seen.slowestRefusal, performance.now() - since)
    if (!refusal) seen.wordless++
    else if (limit) raise(seen.named, limit)
    else raise(seen.unnamed, refusal.type ?? refusal.message.trim().slice(0, 80))
  }

  wrong(what: string): void {
    raise(this.#seen.wrong, what)
  }
}
