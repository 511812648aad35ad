import type { IncomingMessage } from 'node:http'
import { Roster } from '../link/roster.js'
import type { Visit, Visitor } from '../link/visit.js'
import type { KiteError } from '../wire/error.js'
import { pastLimit } from '../wire/limits.js'

/** A login with a kite.key is counted for about two thirds of this. */
const ORDINARY_BYTES = 64 * 1024
/** Milliseconds. A hook that never answers must not count for ever. */
const COUNTED_FOR = 60_000
/** Milliseconds for which a sum is good. */
const FRESH = 10

interface Check {
  readonly visitor: Visitor
  /** What it holds at least, whatever its visitor says. */
  readonly least: number
  readonly since: number
}

const bytesOf = ({ visitor, least }: Check): number => Math.max(visitor.unprovenBytes, least)
const kindOf = (check: Check): 'ordinary' | 'large' => (bytesOf(check) > ORDINARY_BYTES ? 'large' : 'ordinary')

/**
 * The logins that wait for a hook of the operator's. One whose client has gone is in no lobby, and yet keeps what it
 * sent. Large ones have room of their own, so that they cannot keep ordinary ones out.
 */
export class Checks {
  readonly #room: { ordinary: number; large: number }
  readonly #refused: (reason: KiteError) => void
  readonly #open = new Roster<Check>()
  #abandoned = { ordinary: 0, large: 0 }
  #summedAt = -Infinity

  constructor(lobbyBytes: number, refused: (reason: KiteError) => void) {
    this.#room = { ordinary: 2 * lobbyBytes, large: lobbyBytes }
    this.#refused = refused
  }

  /** What the abandoned ones hold. */
  get heldBytes(): number {
    this.#sum(performance.now())
    return this.#abandoned.ordinary + this.#abandoned.large
  }

  /** Runs a check, unless those that were abandoned hold too much. */
  async run<Result>(visit: Visit | undefined, least: number, task: () => Promise<Result>): Promise<Result> {
    if (!visit?.visitor) return task()
    const check = { visitor: visit.visitor, least, since: performance.now() }
    if (check.since - this.#summedAt > FRESH) this.#sum(check.since)
    if (this.#abandoned[kindOf(check)] > this.#room[kindOf(check)]) throw this.#refusal()
    const slot = this.#open.add(check)
    try {
      return await task()
    } finally {
      this.#open.remove(slot)
    }
  }

  #sum(now: number): void {
    while (now - (this.#open.first?.since ?? now) > COUNTED_FOR) this.#open.shift()
    this.#abandoned = { ordinary: 0, large: 0 }
    for (const check of this.#open) if (check.visitor.gone) this.#abandoned[kindOf(check)] += bytesOf(check)
    this.#summedAt = now
  }

  #refusal(): KiteError {
    const reason = pastLimit('maxBufferedBytes', 'Too many logins are being checked. Try again later', 'disconnect')
    this.#refused(reason)
    return reason
  }
}

/** A request with its socket, and the most of a body that Node takes in before anybody reads it. */
const [REQUEST_BYTES, UNREAD_BYTES] = [16 * 1024, 128 * 1024]

/** Makes an HTTP request the visitor of its visit. `bodyBytes` is what its body takes, if that has been read. */
export function byRequest(visit: Visit, { headers, socket }: IncomingMessage, bodyBytes?: number): Visit {
  const announced = headers['transfer-encoding'] ? Infinity : Number(headers['content-length'] ?? 0)
  visit.visitor = {
    unprovenBytes: REQUEST_BYTES + 2 * visit.size + (bodyBytes ?? Math.min(announced, UNREAD_BYTES)),
    get gone(): boolean {
      return socket.destroyed
    },
  }
  return visit
}
