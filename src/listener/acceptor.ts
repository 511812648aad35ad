import type { Connection } from '../connection/connection.js'
import type { ConnectionsObserver } from '../connection/connections.js'
import type { HandshakeOptions } from '../connection/handshake.js'
import type { Dial } from '../connection/handshaker.js'
import type { Endpoint } from '../kite/endpoint.js'
import type { Account } from '../limits/account.js'
import type { Accounts } from '../limits/accounts.js'
import type { ConnectionLimiter } from '../limits/connection-limiter.js'
import { MeteredLink } from '../limits/metered-link.js'
import type { PendingLogins } from '../limits/pending-logins.js'
import type { Refusals } from '../limits/refusals.js'
import type { Link } from '../link/link.js'
import { LinkOverflow } from '../link/link.js'
import type { KiteError } from '../wire/error.js'
import { Rank } from '../wire/greeting.js'
import type { Startup } from './startup.js'

/** What a listener asks of each handshake. */
export type Policy = Pick<HandshakeOptions, 'guard' | 'present' | 'role' | 'abilities' | 'admit' | 'epoch' | 'store'>

interface Dependencies extends Pick<Endpoint, 'handshaker' | 'connections'> {
  readonly pending: PendingLogins
  readonly accounts: Accounts
  readonly limiter: ConnectionLimiter
  readonly refusals: Refusals
  readonly startup: Startup
}

/** Takes each link that reaches a listener through its handshake, from the pending logins to its user's account. */
export class Acceptor implements ConnectionsObserver {
  readonly #dependencies: Dependencies
  readonly #options: HandshakeOptions

  constructor(dependencies: Dependencies, policy: Policy) {
    this.#dependencies = dependencies
    this.#options = { ...policy, limiter: dependencies.limiter, rank: Rank.listener, resumable: true }
  }

  /** A link that comes with an `account` is the listener's own, and is no pending login. */
  accept(raw: Link, special: Partial<HandshakeOptions>, account?: Account): void {
    const { handshaker, connections, pending, accounts, limiter, refusals, startup } = this.#dependencies
    const closed = (error: Error | undefined): void => {
      stopWaiting?.()
      pending.remove(link)
      if (error instanceof LinkOverflow) refusals.count(error)
    }
    const sender = account ?? accounts.ofAddress(raw.peerAddress)
    const link: MeteredLink = new MeteredLink(raw, sender, pending.memory, closed)
    const stopWaiting = startup.done && startup.wait(link.hold())
    if (!account) {
      const address = pending.add(link)
      link.awaitLogin(address, accounts.loginTurnsOf(address))
    }
    if (special.client) special.client.loginBytes = () => link.bytesBeforeLogin

    const onLogin = (connection: Connection): void => {
      link.loggedIn(connection, limiter.admit(connection), accounts.memory)
      pending.remove(link)
      special.onLogin?.(connection)
    }
    // The handshake has its own timeout. An older kite logs in only after the handshake, so its login deadline starts
    // with its first unauthenticated call.
    const onUnauthenticatedCall = (): void => pending.startDeadline(link)
    const take: Dial = (handshake) => {
      if (connections.state === 'closed') handshake.abort(new Error('the listener is closed'))
      return link
    }
    handshaker
      .start(take, { ...this.#options, ...special, onLogin, onUnauthenticatedCall })
      .outcome.catch((error) => refusals.link(error))
  }

  suspended(_: Connection, cause: Error): void {
    this.#dependencies.refusals.count(cause)
  }

  ended(connection: Connection, error: KiteError): void {
    this.#dependencies.limiter.ended(connection)
    this.#dependencies.refusals.count(error)
  }
}
