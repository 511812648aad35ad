import type { Link } from '../link/link.js'
import type { HeldLink } from '../session/held-link.js'
import { closedHere, refusal } from '../wire/error.js'
import { greeting, readGreeting } from '../wire/greeting.js'
import type { LocalEnd } from './connection.js'
import { Handshake, type HandshakeOptions } from './handshake.js'
import { acceptSession, openSession } from './hello.js'
import { Resumable } from './resumable.js'

/** Speaks to ends that are not kitemesh. */
export interface Dialects {
  /** Whether this link must not be sent the greeting at all. */
  claims(link: Link): boolean
  /** Takes over a link, with its first message if one was read. Resolves once the connection is linked. */
  speak(link: HeldLink, handshake: Handshake, first?: Uint8Array | string): Promise<void>
}

/** Gives the link for an attempt, which it may also stop. */
export type Dial = (handshake: Handshake) => Link | Promise<Link>

/** Turns links into connections for one kite or listener: it greets, tells the dialect, and keeps the running attempts. */
export class Handshaker {
  readonly #local: LocalEnd
  readonly #dialects: Dialects | undefined
  readonly #running = new Set<Handshake>()
  readonly #resumable = new Resumable()

  constructor(local: LocalEnd, dialects: Dialects | undefined) {
    this.#local = local
    this.#dialects = dialects
  }

  /** Attempts that are running. */
  get size(): number {
    return this.#running.size
  }

  start(dial: Dial, options: HandshakeOptions): Handshake {
    const handshake: Handshake = new Handshake(this.#local, options, () => this.#running.delete(handshake))
    this.#running.add(handshake)
    void this.#run(dial, handshake)
    return handshake
  }

  abortAll(): void {
    for (const handshake of [...this.#running]) handshake.abort(closedHere())
  }

  async #run(dial: Dial, handshake: Handshake): Promise<void> {
    const { rank, stamp, wrapped } = handshake.options
    const { info } = this.#local.settings
    const dialects = this.#dialects
    try {
      const dialled = dial(handshake)
      const link = handshake.hold('then' in dialled ? await dialled : dialled)
      let theirRank = 1 - rank
      if (dialects?.claims(link.inner)) return await dialects.speak(link, handshake)
      if (!stamp) {
        link.send(greeting(info, rank, wrapped))
        const first = await link.next()
        const theirs = readGreeting(first)
        if (!theirs) {
          if (dialects) return await dialects.speak(link, handshake, first)
          throw refusal(
            'invalidResponse',
            'The other end is an older kite. Import Kite from kitemesh/compat to reach it',
          )
        }
        theirRank = theirs.rank
        if (theirs.repeat) link.send(greeting(info, rank))
        if (theirRank === rank) throw refusal('invalidResponse', 'Both ends of the link dialled, or both listen')
      }
      await (rank < theirRank ? openSession(link, handshake) : acceptSession(link, handshake, this.#resumable))
    } catch (error) {
      handshake.abort(error as Error)
    }
  }
}
