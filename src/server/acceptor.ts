import type { Connection, Governor } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import type { HandshakeOptions } from '../connection/handshake.js'
import type { Dial } from '../connection/handshaker.js'
import type { Endpoint } from '../kite/endpoint.js'
import { type Link, LinkOverflow } from '../link/link.js'
import type { KiteError } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import { pastLimit } from '../wire/limits.js'
import type { Accounts } from './accounts.js'
import type { Lobby } from './lobby.js'
import { type GuestClocks, type Meter, MeteredLink } from './metered-link.js'
import type { Refusals } from './refusals.js'

type Policy = Pick<HandshakeOptions, 'guard' | 'present' | 'role' | 'abilities' | 'admit'>

interface Parts extends Pick<Endpoint, 'handshaker' | 'connections'> {
  readonly lobby: Lobby
  readonly accounts: Accounts
  readonly refusals: Refusals
  readonly rights: Pick<Governor, 'epoch'>
}

/** Takes each link that reaches a listener through the lobby and the handshake, to its user's account. */
export class Acceptor implements Meter, ConnectionsObserver {
  readonly #parts: Parts
  readonly #options: HandshakeOptions

  constructor(parts: Parts, policy: Policy) {
    this.#parts = parts
    const { accounts, refusals, rights } = parts
    const governor: Governor = {
      grew: (bytes) => accounts.grew(bytes),
      objection: (connection, weight) => accounts.objection(connection, weight),
      failed: (thrown) => refusals.note(thrown),
      turn: (connection) => accounts.turn(connection),
      breathe: (connection) => accounts.breathe(connection),
      nextTurn: (connection) => accounts.nextTurn(connection),
      get epoch() {
        return rights.epoch
      },
    }
    this.#options = { ...policy, governor, rank: Rank.listener, resumable: true }
  }

  /** A link that has `clocks` of its own is known to be a user's already, and is no guest. */
  accept(raw: Link, special?: Partial<HandshakeOptions>, clocks?: GuestClocks): void {
    const { handshaker, connections, lobby, accounts, refusals } = this.#parts
    const link = new MeteredLink(raw, clocks ?? accounts, this)
    if (special?.visit) special.visit.visitor = link
    const enrol = (connection: Connection): void => {
      const share = accounts.enrol(connection, link)
      lobby.leave(link)
      link.serve(connection, share)
      accounts.hold(link)
      special?.enrol?.(connection)
    }
    const take: Dial = (handshake) => {
      if (connections.state === 'closed') handshake.abort(new Error('the listener is closed'))
      return link
    }
    // The handshake has a time limit of its own. An older kite outlasts it, and gets another with its first call.
    const calledUnproven = (): void => lobby.startTime(link)
    if (!clocks) lobby.stay(link)
    handshaker
      .start(take, { ...this.#options, ...special, enrol, calledUnproven })
      .outcome.catch((error) => refusals.link(error))
  }

  suspended(_: Connection, cause: Error): void {
    this.#parts.refusals.note(cause)
  }

  ended(connection: Connection, error: KiteError): void {
    this.#parts.accounts.ended(connection)
    this.#parts.refusals.note(error)
    this.#parts.refusals.note(error.cause)
  }

  grew(link: MeteredLink, bytes: number): void {
    if (link.owner) this.#parts.accounts.grew(bytes)
    else this.#parts.lobby.grew(bytes)
  }

  closed(link: MeteredLink, error: Error | undefined): void {
    const { lobby, accounts, refusals } = this.#parts
    lobby.leave(link)
    accounts.release(link)
    if (error instanceof LinkOverflow) refusals.note(pastLimit(error.limit, error.message))
  }
}
