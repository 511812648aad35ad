import type { Link } from '../link/link.js'
import type { HeldLink } from '../session/held-link.js'
import { noop, soon } from '../util/time.js'
import type { KiteInfo } from '../wire/description.js'
import { toInfo } from '../wire/description.js'
import { closedHere, refusal } from '../wire/error.js'
import { greeting, readGreeting } from '../wire/greeting.js'
import { fitsQuery, wrongKite } from '../wire/registry.js'
import type { LocalEnd } from './connection.js'
import { Handshake, type HandshakeOptions } from './handshake.js'
import { acceptSession, openSession } from './open-session.js'
import { Resumable } from './resumable.js'
import type { Sealer } from './sealer.js'
import { cannotSeal, checkCallee } from './sealer.js'

/** Speaks to ends that are not kitemesh. */
export interface Dialects {
  /** Whether this link must not be sent the greeting at all. */
  claims(link: Link): boolean
  /** Takes over a link, with its first message if one was read. Resolves once the connection is linked. */
  speak(link: HeldLink, handshake: Handshake, first?: Uint8Array | string): Promise<void>
}

/** Gives the link for an attempt, which it may also stop. */
export type Dial = (handshake: Handshake) => Link | Promise<Link>

/**
 * Turns links into connections for one kite or listener: it exchanges greetings, detects the dialect, and tracks the
 * handshakes in progress.
 */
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
    const { rank, stamp, wrapped, callee, onAnswer = noop } = handshake.options
    const { info, seal } = this.#local.settings
    const dialects = this.#dialects
    try {
      const dialled = dial(handshake)
      const link = handshake.hold('then' in dialled ? await dialled : dialled)
      let theirs = { rank: 1 - rank, seal: true }
      if (dialects?.claims(link.inner)) return await dialects.speak(link, handshake)
      if (stamp) soon(onAnswer)
      else {
        link.send(greeting(info, rank, wrapped, !!seal))
        const first = await link.next()
        onAnswer()
        const heard = readGreeting(first)
        if (!heard) {
          if (dialects) return await dialects.speak(link, handshake, first)
          throw refusal(
            'invalidResponse',
            'The other end is an older kite. Import Kite from kitemesh/compat to reach it',
          )
        }
        if (callee) checkListener(heard.kite, callee)
        theirs = heard
        if (heard.repeat) link.send(greeting(info, rank, false, !!seal))
        if (heard.rank === rank) throw refusal('invalidResponse', 'Both ends of the link dialled, or both listen')
      }
      if (rank > theirs.rank) await acceptSession(link, handshake, this.#resumable)
      else if (seal) await openSealed(link, handshake, seal, theirs.seal, dial)
      else await openSession(link, handshake)
    } catch (error) {
      handshake.abort(error as Error)
    }
  }
}

/**
 * Throws if the kite that answers is not the one listed at this address. It must not get the listed kite's calls or
 * token.
 */
function checkListener(greeted: unknown, { username, environment, name }: KiteInfo): void {
  const [listener, listed] = [toInfo(greeted), { username, environment, name }]
  if (!fitsQuery(listener, listed)) throw wrongKite(listener, listed, 'peerNotFound')
}

/** `offers` is false where the other end's greeting has shown that it cannot seal. A circuit has no greeting. */
async function openSealed(
  link: HeldLink,
  handshake: Handshake,
  seal: Sealer,
  offers: boolean,
  dial: Dial,
): Promise<void> {
  const { settings } = handshake.local
  const { resume, mayBeRouter, stamp } = handshake.options
  const sealed =
    offers && (await seal.open(link, settings.info, (proof) => checkCallee(settings, proof, handshake.options)))
  if (sealed) return openSession(handshake.hold(sealed.link), handshake, sealed.proof)
  const plain = !resume?.traits.publicKey && (seal.allowPlain || (mayBeRouter && seal.router !== false))
  if (!plain || (offers && !stamp)) throw cannotSeal()
  if (offers) link.close()
  return openSession(offers ? handshake.hold(await dial(handshake)) : link, handshake)
}
